"""Kernels for the paper's model."""
