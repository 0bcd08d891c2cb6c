"""Least squares for every gene at once, with a factor and additive blocks such as donors."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

Labels = Int[np.ndarray, " samples"]  # numbered from 0
_ROUNDING = 1e-12


class Additive(NamedTuple):
    squares: Float[np.ndarray, " genes"]  # of the residuals
    degrees: Float[np.ndarray, " genes"]  # their degrees of freedom
    block_effects: Float[np.ndarray, "genes blocks"]  # 0 where the factor could explain them


class LeastSquares:
    """Holds what all models of the same genes share, so that each costs a few matrix products."""

    def __init__(self, values: Float[np.ndarray, "genes samples"]) -> None:
        seen = ~np.isnan(values)
        # Measured from one of its own values, a constant gene is exactly zero.
        self._values = np.nan_to_num(values - np.fmax.reduce(values, axis=1, keepdims=True))
        self._total = np.sum(self._values**2, axis=1)
        if seen.all():
            patterns, self._pattern = seen[:1], np.zeros(len(values), int)
        else:
            patterns, self._pattern = np.unique(seen, axis=0, return_inverse=True)
        self._seen = patterns.astype(float)

    def fit(self, group: Labels, block: Labels) -> Additive:
        """The intra-block analysis: take out the groups' means, then solve for the blocks."""
        groups, blocks = (np.eye(labels.max() + 1)[labels] for labels in (group, block))
        sizes, sums = self._seen @ groups, self._values @ groups
        shares = 1 / np.maximum(sizes, 1)
        means = sums * shares[self._pattern]
        squares = self._total - np.einsum("gi,gi->g", means, sums)
        degrees = self._seen.sum(axis=1) - np.sum(sizes > 0, axis=1)
        effects = np.zeros((len(squares), blocks.shape[1]))
        if block.any():
            crossed = (self._seen[:, None] * groups.T) @ blocks
            information = (self._seen @ blocks)[:, None] * np.eye(blocks.shape[1])
            information -= (crossed.mT * shares[:, None]) @ crossed
            weights, axes = np.linalg.eigh(information)
            told = weights > 1e-8
            inverse = (axes * (told / np.where(told, weights, 1))[:, None]) @ axes.mT
            totals = self._values @ blocks - self._times(means, crossed)
            effects = self._times(totals, inverse)
            squares -= np.einsum("gi,gi->g", totals, effects)
            degrees -= told.sum(axis=1)
        squares[squares < _ROUNDING * self._total] = 0
        return Additive(squares, degrees[self._pattern], effects)

    def _times(self, rows: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        """Each gene's row times the matrix of its pattern of missing values."""
        if len(matrices) == 1:
            return rows @ matrices[0]
        return np.einsum("gi,gij->gj", rows, matrices[self._pattern])


def remove_blocks(
    values: Float[np.ndarray, "genes samples"], group: Labels, block: Labels
) -> Float[np.ndarray, "genes samples"]:
    """Subtract each gene's block effects, which keeps its mean."""
    if not block.any():
        return values
    effects, seen = (
        LeastSquares(values).fit(group, block).block_effects[:, block],
        ~np.isnan(values),
    )
    average = np.sum(effects * seen, axis=1) / np.maximum(seen.sum(axis=1), 1)
    return values - effects + average[:, None]
