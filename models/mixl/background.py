"""The component that takes the genes which fit no cluster. Only its weight is estimated.

Among values it is Student's t about the average gene, whose tails outlast every Gaussian's. Among
patterns it is a direction drawn at random. Its weight is what the leaves' weights leave of 1.
"""

import math
from typing import Any

import numpy as np

DEGREES = 4


def log_student(deviations: Any) -> Any:
    """For genes by conditions in standard deviations, with NaN integrated out. NumPy or JAX."""
    arrays = deviations.__array_namespace__()
    observed = arrays.sum(~arrays.isnan(deviations), axis=1)
    counts = np.arange(deviations.shape[1] + 1)
    log_gamma = np.array([math.lgamma(half) for half in (DEGREES + counts) / 2])
    constant = log_gamma - log_gamma[0] - counts / 2 * np.log(DEGREES * np.pi)
    tail = arrays.log1p(arrays.nansum(deviations**2, axis=1) / DEGREES)
    return arrays.asarray(constant, tail.dtype)[observed] - (DEGREES + observed) * tail / 2


def background_weight(weights: Any) -> Any:
    """Never quite 0, since rounding could otherwise make it negative."""
    least = 4 * np.finfo(weights.dtype).eps
    return (1 - weights.sum(axis=-1)).clip(least)
