"""Test whether inclusion or coupling differs between conditions, with the library as the unit.

Each library gives a residual from the fit that has no difference, on the log odds scale. Its
variance is that of counting, plus a spread between libraries that all genes share. What a gene's
replicates show beyond that goes into a moderated F test (Smyth 2004).
"""

import numpy as np
from jaxtyping import Float, Int
from scipy.special import chdtrc, chdtri

from omiczoo.preprocessing.anova import moderate

_LEAST_INFORMATION = 1.5  # the variance of a condition's count, under which it is far from normal

ByLibrary = Float[np.ndarray, "row library"]


def compare_conditions(
    residual: ByLibrary, variance: ByLibrary, condition: Int[np.ndarray, " library"]
) -> np.ndarray:
    """Each row's p-value, or NaN if fewer than two conditions have enough reads in replicates."""
    member = np.eye(condition.max() + 1)[condition]
    usable = (variance @ member >= _LEAST_INFORMATION) & ((variance > 1e-3) @ member > 1)
    kept, p = usable.sum(axis=1) > 1, np.full(len(residual), np.nan)
    if not kept.any():
        return p
    variance = np.where(usable[:, condition] & (variance > 1e-3), variance, 0)[kept]
    shift = residual[kept] / np.maximum(variance, 1e-3)
    between_df = usable[kept].sum(axis=1) - 1
    within_df = (variance > 0).sum(axis=1) - between_df - 1

    def squares(spread: float) -> tuple[np.ndarray, np.ndarray]:
        weights = variance / (1 + spread * variance)
        means = (weights * shift) @ member / np.maximum(weights @ member, 1e-300)
        overall = np.sum(weights * shift, axis=1, keepdims=True) / weights.sum(
            axis=1, keepdims=True
        )
        deviations = means[:, condition] - overall, shift - means[:, condition]
        between, within = (np.sum(weights * each**2, axis=1) for each in deviations)
        return between, within

    # The least spread at which the typical row's replicates differ no more than they should.
    typical = chdtri(within_df, 0.5)
    spreads = np.r_[0, np.geomspace(1e-3, 10, 40)]
    spread = next((s for s in spreads if np.median(squares(s)[1] / typical) <= 1), spreads[-1])
    between, within = squares(spread)
    moderated = moderate(between, between_df, within, within_df)[0].p
    # Replicates that agree better than counting allows are luck, and no evidence.
    p[kept] = np.fmax(moderated, chdtrc(between_df, between))
    return p
