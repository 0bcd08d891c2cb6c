"""Penalised paths and samplers for the full table."""
