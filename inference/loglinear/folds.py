"""Folds for cross-validation."""

import numpy as np
from jaxtyping import Int


def split_into_folds(
    counts: Int[np.ndarray, " cell"], folds: int, generator: np.random.Generator
) -> Int[np.ndarray, "fold cell"]:
    """Deal the observations at random into `folds` tables of equal size."""
    dealt = np.zeros((folds, len(counts)), np.int64)
    occupied = np.flatnonzero(counts)
    left = counts[occupied]
    for fold in range(folds):
        if left.sum() < 10**9:
            taken = generator.multivariate_hypergeometric(left, left.sum() // (folds - fold))
        else:  # past NumPy's limit, where binomial shares are as good as equal
            taken = generator.binomial(left, 1 / (folds - fold))
        dealt[fold, occupied], left = taken, left - taken
    return dealt
