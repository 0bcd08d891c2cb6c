"""The full form: one multinomial over every cell of the table."""
