"""The group to which each locus is anchored: the partition with the least expected squared error.

Where changes form a continuum, the likelihood spends a mixture's groups on its tails. The expected
squared error of a partition is, up to a constant, that of k-means on the posterior means.
"""

from functools import partial

import numpy as np
from jaxtyping import Float, Int

from omiczoo.inference.kmeans import k_means, lloyd, nearest
from omiczoo.inference.mbasic.pattern.kernel import Loci
from omiczoo.inference.mbasic.pattern.tuning import Tuning
from omiczoo.models.mbasic.pattern.density import LEVEL, SINGLETON

Points = Float[np.ndarray, "units conditions"]

_FIRST_STEPS, _LAST_STEPS = 10, 40  # of Lloyd's: enough to rank the starts, and for one to settle


def choose_anchors(
    loci: Loci,
    centres: Points,
    tuning: Tuning,
    generator: np.random.Generator,
    *,
    singletons: bool,
    grouped: bool,
) -> Int[np.ndarray, " units"]:
    """Start from the mixture's `centres`. `grouped` says that it beat a mixture with none."""
    steady, count = (loci.states.argmax(axis=1) == LEVEL).all(axis=0), len(centres)
    points, wide, own = loci.change.T.astype(float), loci.membership[SINGLETON], centres

    def common(probability: np.ndarray) -> bool:
        return bool(np.mean(probability > tuning.clearly) >= tuning.least_share)

    # With no groups and hardly a change, there is only noise to divide among the steady loci.
    signal = grouped or bool(steady.mean() < 1 - tuning.few_changes)
    unchanged, included = common(loci.level_throughout) or not signal, signal | ~steady
    centres = _best_centres(points[included], own, unchanged, tuning, generator)
    anchors, clear = np.full(len(points), count), points[wide > tuning.clearly]
    if (
        singletons
        and common(wide)
        and _error(clear, centres, True) > tuning.unexplained * np.sum(clear**2)
    ):
        anchors[alone := included & (wide >= 0.5)] = count + 1
        centres = _best_centres(
            points[included := included & ~alone], own, unchanged, tuning, generator
        )
    anchors[included] = nearest(points[included], _with_zero(centres, unchanged))
    strays = (anchors == count) & ~steady
    apart = singletons and ((anchors > count).any() or strays.mean() >= tuning.least_share)
    anchors[strays] = count + 1 if apart else nearest(points[strays], centres)
    return anchors


def explained(points: Points, labels: Int[np.ndarray, " units"]) -> float:
    """The share of the points' squares that their groups' means account for."""
    members = np.eye(labels.max() + 1)[labels]
    between = np.sum((members.T @ points) ** 2, axis=1) / np.maximum(members.sum(axis=0), 1)
    return float(between.sum() / (np.sum(points**2) + 1e-30))


def seed_centres(
    points: Points, count: int, pinned: bool, generator: np.random.Generator
) -> Float[np.ndarray, "count conditions"]:
    """k-means. If `pinned`, one more centre stays at zero, and is not returned."""
    centres = k_means(points, count + pinned, generator, steps=2).centres
    farthest = np.argsort(-(centres**2).sum(axis=1), kind="stable")[:count]
    return _refine(points, centres[farthest], pinned, _FIRST_STEPS)


def _best_centres(
    points: Points, own: np.ndarray, pinned: bool, tuning: Tuning, generator: np.random.Generator
) -> np.ndarray:
    if not len(points):
        return own
    error = partial(_error, points, pinned=pinned)
    seeded = min(
        (seed_centres(points, len(own), pinned, generator) for _ in range(tuning.partition_starts)),
        key=error,
    )
    own, other = (_refine(points, start, pinned, _LAST_STEPS) for start in (own, seeded))
    # The mixture finds small clusters, which k-means would trade for a trifle.
    return other if error(other) < error(own) - tuning.margin * np.sum(points**2) else own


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
