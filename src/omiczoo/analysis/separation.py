"""Whether clusters are separate, or only stretches of one cloud of genes."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse.csgraph import connected_components

_NEIGHBOURS = 3  # of each cluster, that it is compared with
_VALLEY = 0.35  # the density between two clusters, against the lower of theirs, that joins them


def joined(
    views: Sequence[Float[np.ndarray, "genes axes"]], clustering: Int[np.ndarray, " genes"]
) -> Int[np.ndarray, " clusters"]:
    """For each cluster from 0, the first of those that it runs into in every view. 0 joins none."""
    components = np.array([_components(values, clustering) for values in views])
    _, first, inverse = np.unique(components, True, True, axis=1)
    return first[inverse.ravel()]


def is_continuum(groups: Int[np.ndarray, " genes"], clustering: Int[np.ndarray, " genes"]) -> bool:
    """Most genes lie in one group of `joined` clusters, and no sizeable one stands alone."""
    groups, clustering = groups[clustering > 0], clustering[clustering > 0]
    if len(set(clustering)) < 2:
        return False
    in_group, in_cluster = np.bincount(groups)[groups], np.bincount(clustering)[clustering]
    return bool(
        in_group.max() >= 2 / 3 * len(groups)
        and len(set(groups[in_group >= 10])) <= 2  # chance may break a continuum once
        and not np.any((in_group == in_cluster) & (in_cluster >= 10))
    )


def _components(values: np.ndarray, clustering: np.ndarray) -> np.ndarray:
    values, count = np.nan_to_num(values - np.nanmean(values, axis=0)), clustering.max() + 1
    members = [values[clustering == number] for number in range(count)]
    centres = np.array([each.sum(axis=0) / max(len(each), 1) for each in members])
    distances = (centres**2).sum(axis=1) - 2 * centres @ centres.T
    linked = np.eye(count, dtype=bool)
    for one in range(1, count):
        for other in [at for at in np.argsort(distances[one]) if at not in (0, one)][:_NEIGHBOURS]:
            linked[one, other] = _runs_into(members[one], members[other])
    return connected_components(linked, directed=False)[1]


def _runs_into(first: np.ndarray, second: np.ndarray) -> bool:
    """On the line between the centres, each found without the gene that is placed on it."""

    def places(own: np.ndarray, other: np.ndarray) -> np.ndarray:
        centre = (own.sum(axis=0) - own) / (len(own) - 1)
        line = other.mean(axis=0) - centre
        return ((own - centre) * line).sum(axis=1) / ((line**2).sum(axis=1) + 1e-300)

    if min(len(first), len(second)) < 3:
        return False
    along = np.r_[places(first, second), 1 - places(second, first)]
    density = np.exp(-(((along[:, None] - np.linspace(0, 1, 11)) / 0.12) ** 2) / 2).sum(axis=0)
    return bool(density.min() > _VALLEY * min(density[0], density[-1]))
