"""How far other runs agree with a clustering."""

import numpy as np
from jaxtyping import Float, Int


def best_jaccard(
    labels: Int[np.ndarray, " genes"], other: Int[np.ndarray, " genes"], clusters: int
) -> Float[np.ndarray, " clusters"]:
    """Each cluster's Jaccard index with its best match in `other`. Label 0 is no cluster."""
    shared = np.zeros((clusters + 1, max(other.max(), 1) + 1))
    np.add.at(shared, (labels, other), 1)
    either = shared.sum(axis=1, keepdims=True) + shared.sum(axis=0) - shared
    return (shared / np.maximum(either, 1))[1:, 1:].max(axis=1)
