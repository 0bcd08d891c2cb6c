"""Data to try the models on: simulated, or public."""
