"""Cutting a tree of merges."""

import numpy as np
from jaxtyping import Float, Int


def cut(tree: Float[np.ndarray, "merges 4"], count: int) -> Int[np.ndarray, " leaves"]:
    """Undo the last `count` − 1 merges of a SciPy linkage, and number the clusters from 0.

    Unlike SciPy's `maxclust`, tied heights cannot lose a cluster.
    """
    from scipy.cluster.hierarchy import fcluster

    by_rank = tree.copy()
    by_rank[:, 2] = np.arange(1, len(tree) + 1)
    return fcluster(by_rank, len(tree) + 1 - count, "distance") - 1
