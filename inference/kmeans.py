"""k-means on the host, for starting a mixture (Lloyd 1982; Arthur and Vassilvitskii 2007)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

Points = Float[np.ndarray, "points features"]
Centres = Float[np.ndarray, "centres features"]

_CANDIDATES = 6  # tried for each centre by greedy k-means++


class KMeans(NamedTuple):
    centres: Centres
    sizes: Float[np.ndarray, " centres"]  # of the parts that the centres are the means of


def k_means(points: Points, count: int, generator: np.random.Generator, steps: int = 8) -> KMeans:
    """Lloyd's steps from greedy k-means++ seeds. Points may all coincide."""
    squares = (points**2).sum(axis=1)

    def distances(centres: Centres) -> np.ndarray:
        return np.maximum(_partial_distances(points, centres) + squares, 0)

    centres = points[generator.integers(len(points), size=count)]
    closest = distances(centres[:1])[0]
    for index in range(1, count):
        chance = closest.astype(float) + 1e-9
        tried = generator.choice(len(points), size=_CANDIDATES, p=chance / chance.sum())
        left = np.minimum(closest, distances(points[tried]))
        best = left.sum(axis=1).argmin()
        centres[index], closest = points[tried[best]], left[best]
    return lloyd(points, centres, steps)


def lloyd(
    points: Points,
    centres: Centres,
    steps: int,
    *,
    fewest: float = 1,
    spare: Callable[[], Centres] | None = None,
) -> KMeans:
    """A centre with under `fewest` points stays where it is, or moves to its row of `spare()`."""
    for _ in range(steps):
        members = (nearest(points, centres) == np.arange(len(centres))[:, None]).astype(
            points.dtype
        )
        sizes = members.sum(axis=1, keepdims=True)
        means = members @ points / np.maximum(sizes, 1)
        centres = np.where(sizes >= fewest, means, spare() if spare else centres)
    return KMeans(centres, sizes[:, 0])


def nearest(points: Points, centres: Centres) -> Int[np.ndarray, " points"]:
    return _partial_distances(points, centres).argmin(axis=0)


def _partial_distances(points: Points, centres: Centres) -> Float[np.ndarray, "centres points"]:
    """Squared distances, less each point's own squared length."""
    return (centres**2).sum(axis=1)[:, None] - 2 * centres @ points.T
