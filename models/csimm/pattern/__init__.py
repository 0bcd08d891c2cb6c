"""The model that clusters genes by pattern."""
