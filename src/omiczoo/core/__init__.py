"""What every model shares: the base classes, and the list of models."""
