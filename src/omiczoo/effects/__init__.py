"""Each gene's changes, with strength borrowed from all the others."""
