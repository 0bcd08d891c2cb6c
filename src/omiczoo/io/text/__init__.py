"""Delimited text and worksheets, as a header above rows of cells."""
