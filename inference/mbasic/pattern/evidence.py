"""Bound each call by the locus's own replicates.

The loci of one sample err together. A mixture takes an error that many of them share for a
cluster's centre, and would lend it to each. So the probability that a locus is up or down may not
exceed one minus its q-value (Storey, 2002), which rests on its own spread.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from omiczoo.models.mbasic.pattern.density import DOWN, LEVEL, UP

_KNOTS = np.r_[0, np.geomspace(1e-8, 0.01, 25), np.linspace(0.02, 1, 50)]
_NO_CALL = 0.55  # a q-value at which level is the likeliest state, whatever the mixture says


class Evidence(NamedTuple):
    """The q-value as a function of the p-value."""

    p: Float[np.ndarray, " knots"]
    q: Float[np.ndarray, " knots"]

    def bound(self, states: Float[np.ndarray, "conditions 3 units"], p: np.ndarray) -> np.ndarray:
        most = 1 - np.interp(np.nan_to_num(p), self.p, self.q)
        changed = states[:, DOWN] + states[:, UP]
        kept = np.minimum(most / np.maximum(changed, 1e-30), 1).astype(states.dtype)
        bounded = states * kept[:, None]
        bounded[:, LEVEL] = states[:, LEVEL] + changed * (1 - kept)
        return bounded


def weigh_evidence(p: np.ndarray, *, doubted: bool) -> Evidence:
    """With `doubted`, the samples as a whole support no change, and so no locus is called."""
    p, q = np.sort(p[~np.isnan(p)]), np.zeros(len(_KNOTS))
    if len(p):
        null_share = min(2 * np.mean(p > 0.5), 1)
        q = null_share * _KNOTS * len(p) / np.maximum(np.searchsorted(p, _KNOTS, "right"), 1)
    return Evidence(_KNOTS, np.maximum(np.minimum.accumulate(q[::-1])[::-1], _NO_CALL * doubted))
