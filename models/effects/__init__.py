"""The specification of the model of each gene's effects."""
