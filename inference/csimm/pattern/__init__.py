"""Kernels for the model of patterns."""
