"""Folds for cross-validation."""

import numpy as np
from jaxtyping import Int

_ENOUGH = 5000  # held-out observations, which fix the optimism of a fit to about 10⁻³
_FEWEST = 3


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


def enough_folds(folds: Int[np.ndarray, "fold cell"]) -> Int[np.ndarray, "fold cell"]:
    """The first few, where observations are so many that the others would change no choice."""
    return folds[: max(1 + int(np.searchsorted(np.cumsum(folds.sum(axis=1)), _ENOUGH)), _FEWEST)]
