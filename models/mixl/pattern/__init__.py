"""MIX_L for patterns, whatever a gene's baseline and amplitude."""
