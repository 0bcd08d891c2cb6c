"""Fits that cluster genes by pattern."""
