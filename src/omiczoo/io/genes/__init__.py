"""Clusterings, sets and lists of genes."""
