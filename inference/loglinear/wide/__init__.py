"""Regressions of each factor on the others, for a table too wide to build."""
