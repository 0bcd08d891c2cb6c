"""EM for the prior of effects, and each gene's posterior under it."""
