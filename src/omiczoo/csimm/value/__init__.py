"""Fits that cluster genes by value."""
