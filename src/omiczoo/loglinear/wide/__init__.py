"""Fits to a table too wide to build."""
