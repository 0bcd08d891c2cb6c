"""The wide form: a recursive model, which never builds the table."""
