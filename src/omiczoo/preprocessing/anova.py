"""Test each gene for any difference between groups of samples. NaN marks what cannot be tested."""

from typing import NamedTuple

import numpy as np
from scipy import special


class Groups(NamedTuple):
    """Each field is genes by groups."""

    sizes: np.ndarray
    means: np.ndarray  # zero where a group has no values
    squares: np.ndarray  # summed squares about the mean


class FTest(NamedTuple):
    statistic: np.ndarray
    p: np.ndarray


class VariancePrior(NamedTuple):
    degrees: float
    variance: float


def summarise(values: np.ndarray, group: np.ndarray) -> Groups:
    """`group` numbers each sample's group from zero."""
    # Measuring from one of its own values gives a constant gene or group exactly zero spread.
    values = values - np.fmax.reduce(values, axis=1, keepdims=True)
    summaries = []
    for number in range(group.max() + 1):
        members = values[:, group == number]
        top = np.nan_to_num(np.fmax.reduce(members, axis=1))
        size = (~np.isnan(members)).sum(axis=1)
        mean = top + np.nansum(members - top[:, None], axis=1) / np.maximum(size, 1)
        summaries.append((size, mean, np.nansum((members - mean[:, None]) ** 2, axis=1)))
    return Groups(*(np.stack(field, axis=1) for field in zip(*summaries, strict=True)))


@np.errstate(divide="ignore", invalid="ignore")
def welch_f(groups: Groups) -> FTest:
    """Welch's (1951) test, which allows unequal variances, over groups with two values or more."""
    used = groups.sizes > 1
    count = used.sum(axis=1)
    weights = np.where(used, groups.sizes * (groups.sizes - 1) / groups.squares, 0)
    shares = weights / weights.sum(axis=1, keepdims=True)
    spread = np.where(used, (1 - shares) ** 2 / (groups.sizes - 1), 0).sum(axis=1) / (count**2 - 1)
    statistic = _between(groups.means, weights) / (count - 1) / (1 + 2 * (count - 2) * spread)
    statistic[count < 2] = np.nan
    return FTest(statistic, special.fdtrc(count - 1, 1 / (3 * spread), statistic))


@np.errstate(divide="ignore", invalid="ignore")
def moderate(
    between: np.ndarray, between_df: np.ndarray, squares: np.ndarray, degrees: np.ndarray
) -> tuple[FTest, VariancePrior]:
    """Smyth's (2004) moderated F, from each gene's tested and residual sums of squares.

    Variances of zero say nothing about the others' spread, so the prior is fitted without them.
    """
    varying = (squares > 0) & (degrees > 0)
    prior = fit_prior(squares[varying] / degrees[varying], degrees[varying])
    mean_square = np.where(between_df > 0, between / between_df, np.nan)
    if np.isinf(prior.degrees):
        statistic = mean_square / prior.variance
        return FTest(statistic, special.chdtrc(between_df, statistic * between_df)), prior
    statistic = mean_square * (prior.degrees + degrees) / (prior.degrees * prior.variance + squares)
    return FTest(statistic, special.fdtrc(between_df, prior.degrees + degrees, statistic)), prior


def _between(means: np.ndarray, weights: np.ndarray) -> np.ndarray:
    centre = (weights * means).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
    return (weights * (means - centre) ** 2).sum(axis=1)


def fit_prior(variances: np.ndarray, degrees: np.ndarray) -> VariancePrior:
    """Match the mean and variance of the log variances to those of a scaled F distribution."""
    if len(variances) < 2:
        return VariancePrior(0.0, 0.0)
    variances = np.maximum(variances, 1e-5 * np.median(variances))
    logs = np.log(variances) - special.digamma(degrees / 2) + np.log(degrees / 2)
    excess = logs.var(ddof=1) - _mean_trigamma(degrees / 2)
    if excess < 1e-8:  # the variances differ no more than chance would have them
        return VariancePrior(np.inf, variances.mean())
    half = 0.5 + 1 / excess
    for _ in range(50):  # Newton's method on the reciprocal, which is nearly linear
        trigamma = special.polygamma(1, half)
        half += (step := trigamma * (1 - trigamma / excess) / special.polygamma(2, half))
        if abs(step) < 1e-12 * half:
            break
    return VariancePrior(2 * half, np.exp(logs.mean() + special.digamma(half) - np.log(half)))


def _mean_trigamma(halves: np.ndarray) -> float:
    distinct, counts = np.unique(halves, return_counts=True)
    return np.average(special.polygamma(1, distinct), weights=counts)


def benjamini_hochberg(p: np.ndarray) -> np.ndarray:
    """Adjust the p-values that are not NaN."""
    adjusted, order = np.full(len(p), np.nan), np.argsort(p)[: np.sum(~np.isnan(p))]
    scaled = p[order] * len(order) / np.arange(1, len(order) + 1)
    adjusted[order] = np.minimum.accumulate(scaled[::-1])[::-1]  # SciPy's takes a second to import
    return adjusted
