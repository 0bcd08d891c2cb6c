"""Clusters of patterns: the partition with the least posterior expected squared error.

A mixture's likeliest components are a poor summary of changes that form a continuum, since the
likelihood spends components on the tails. The expected squared error of a partition is, up to a
constant, that of k-means on the posterior means, in which the noise has been shrunk away.
"""

from functools import partial

import numpy as np
from jaxtyping import Float

from omiczoo.inference.kmeans import k_means, lloyd, nearest
from omiczoo.inference.mbasic.pattern_kernel import Loci, Partition
from omiczoo.models.mbasic.pattern import LEVEL

Points = Float[np.ndarray, "units conditions"]

# The unchanged loci and the singletons are set apart once this share clearly belongs to them.
_LEAST_SHARE = 0.02
_CLEARLY = 0.9
_UNEXPLAINED = 0.6  # of the singletons' variance, that the clusters must leave
_FEW_CHANGES = 0.05
_STARTS = 12
_FIRST_STEPS, _LAST_STEPS = 10, 40
_MARGIN = 0.01  # of the variance, by which a random start must beat the mixture's own centres


def choose_partition(
    loci: Loci,
    centres: Float[np.ndarray, "clusters conditions"],
    *,
    singletons: bool,
    grouped: bool,
    generator: np.random.Generator,
) -> Partition:
    """Start from the mixture's `centres`. `grouped` says that it beat a mixture with none."""
    steady, count = (loci.states.argmax(axis=1) == LEVEL).all(axis=0), len(centres)
    points, own = loci.change.T.astype(float), centres
    # With no groups and hardly a change, there is only noise to divide among the steady loci.
    subtle = grouped or bool(steady.mean() < 1 - _FEW_CHANGES)
    unchanged, included = _is_common(loci.level_throughout) or not subtle, subtle | ~steady
    centres = _best_centres(points[included], own, unchanged, generator)
    # The mixture's wide group may be mere tails, which the clusters describe well enough.
    clear = points[loci.singleton_group > _CLEARLY]
    distinct = singletons and _is_common(loci.singleton_group)
    distinct = distinct and _error(clear, centres, True) > _UNEXPLAINED * float(np.sum(clear**2))
    if distinct:
        included &= loci.singleton_group < 0.5
        centres = _best_centres(points[included], own, unchanged, generator)

    label = nearest(points[included], _with_zero(centres, unchanged))
    used = np.r_[np.zeros(count, bool), unchanged]
    used[label] = True
    strays = np.sum((label == count) & ~steady[included]) / len(steady)
    leftover = singletons and (distinct or strays >= _LEAST_SHARE)
    if not used[:-1].any():
        used[-1] = leftover = True
    return Partition(_with_zero(centres, True), used, distinct, leftover, subtle)


def seed_centres(
    points: Points, count: int, pinned: bool, generator: np.random.Generator
) -> Float[np.ndarray, "count conditions"]:
    """k-means. If `pinned`, one more centre stays at zero, and is not returned."""
    centres = k_means(points, count + pinned, generator, steps=2).centres
    farthest = np.argsort(-(centres**2).sum(axis=1), kind="stable")[:count]
    return _refine(points, centres[farthest], pinned, _FIRST_STEPS)


def _best_centres(
    points: Points, own: np.ndarray, pinned: bool, generator: np.random.Generator
) -> np.ndarray:
    if not len(points):
        return own
    error = partial(_error, points, pinned=pinned)
    seeded = min(
        (seed_centres(points, len(own), pinned, generator) for _ in range(_STARTS)), key=error
    )
    own, other = (_refine(points, start, pinned, _LAST_STEPS) for start in (own, seeded))
    # The mixture finds small clusters, which k-means would trade for a trifle.
    return other if error(other) < error(own) - _MARGIN * np.sum(points**2) else own


def _error(points: Points, centres: np.ndarray, pinned: bool) -> float:
    centres = _with_zero(centres, pinned)
    return float(np.sum((points - centres[nearest(points, centres)]) ** 2))


def _refine(points: Points, centres: np.ndarray, pinned: bool, steps: int) -> np.ndarray:
    for _ in range(steps):
        moved = lloyd(points, _with_zero(centres, pinned), 1).centres[: len(centres)]
        if np.array_equal(moved, centres):
            break
        centres = moved
    return centres


def _with_zero(centres: np.ndarray, pinned: bool) -> np.ndarray:
    return np.vstack([centres, np.zeros((int(pinned), centres.shape[1]))])


def _is_common(probability: np.ndarray) -> bool:
    return bool(np.mean(probability > _CLEARLY) >= _LEAST_SHARE)
