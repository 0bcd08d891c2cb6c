"""MIX_L by pattern."""
