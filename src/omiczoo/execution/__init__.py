"""How a fit is run: devices, memory, progress, checkpoints and provenance."""
