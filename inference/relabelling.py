"""Undo label switching in posterior draws, by matching clusters to a pivot (Marin et al. 2005)."""

import numpy as np
from jaxtyping import Float, Int, Shaped
from scipy.optimize import linear_sum_assignment


def match_labels(
    costs: Float[np.ndarray, "*draws pivot drawn"], kinds: Shaped[np.ndarray, "pivot traits"]
) -> Int[np.ndarray, "*draws pivot"]:
    """For each draw, which of its clusters to report under each of the pivot's labels.

    Only clusters with equal rows of `kinds` are exchangeable, so no others are swapped.
    """
    costs = np.where((kinds[:, None] == kinds).all(axis=-1), costs, np.inf)
    orders = [linear_sum_assignment(cost)[1] for cost in costs.reshape(-1, *costs.shape[-2:])]
    return np.reshape(orders, costs.shape[:-1])
