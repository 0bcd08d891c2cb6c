"""Fits to the full table."""
