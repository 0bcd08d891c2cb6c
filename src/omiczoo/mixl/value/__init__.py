"""MIX_L by value: the paper's model."""
