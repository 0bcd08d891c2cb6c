"""From measurements to what a model takes: scale, normalisation, design, checks and screening."""
