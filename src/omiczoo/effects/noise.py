"""What is learned of the errors first: their trend with abundance, and their spread."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from omiczoo.inference.effects.posterior import Columns, Weighted
from omiczoo.preprocessing.anova import fit_prior
from omiczoo.preprocessing.linear import Values, least_squares, lowess, span

PRIOR_COUNT = (
    2  # reads, as in edgeR's log CPM. With 0.5, low counts predict their replicates worse.
)
FEW_GENES = 100  # fewer teach no trend, no conditions' weights and no covariances
_STRATUM_GENES, _MOST_STRATA = 250, 4
_OUTLYING = 4.0  # standard deviations of a residual, beyond which a count loses weight
_MOST_DEGREES = 300.0  # of a prior, in place of infinity
_RATIOS = np.geomspace(0.02, 50, 12)  # of the subjects' variance to that within them


class Noise(NamedTuple):
    depth: Float[np.ndarray, " samples"]  # log2, about 0. NaN if the values are not counts.
    level: Float[np.ndarray, " knots"]
    trend: Float[np.ndarray, " knots"]  # the variance at each level
    sample_weight: Float[np.ndarray, " samples"]
    cuts: Float[np.ndarray, " strata-1"]  # between the strata's mean levels
    prior_df: Float[np.ndarray, " strata"]
    prior_variance: Float[np.ndarray, " strata"]
    ratio_weight: Float[np.ndarray, " ratios"]


def fit_noise(values: Values, depth: np.ndarray, columns: Columns, condition: np.ndarray) -> Noise:
    full, mean = span(np.hstack(columns)), np.nanmean(values, axis=1)
    fit = least_squares(values - mean[:, None], full)
    usable = (fit.degrees > 0) & (fit.squares > 0)
    variance, ones = fit.squares[usable] / fit.degrees[usable], np.ones(len(depth))
    level, trend = np.zeros(1), np.array([np.median(variance)])
    strata = int(np.clip(usable.sum() // _STRATUM_GENES, 1, _MOST_STRATA))
    cuts = np.unique(np.quantile(mean[usable], np.arange(1, strata) / strata))
    cuts = cuts[cuts > mean[usable].min()]
    if usable.sum() >= FEW_GENES:
        level, root = lowess(mean[usable], variance**0.25, share=0.3)
        trend = root**4
    noise = Noise(depth, level, trend, ones, cuts, ones, ones, np.ones(len(_RATIOS)))
    if usable.sum() >= FEW_GENES:
        noise = noise._replace(
            sample_weight=_condition_weights(noise, values[usable], full, condition)
        )

    weights, unit = _weights(noise, values[usable], full)
    scaled = (values[usable] - mean[usable, None]) / unit[:, None]
    fit, stratum = (
        least_squares(scaled, full, weights),
        np.searchsorted(cuts, mean[usable], "right"),
    )
    priors = np.array(
        [
            fit_prior((fit.squares / fit.degrees)[stratum == at], fit.degrees[stratum == at])
            for at in range(len(cuts) + 1)
        ]
    )
    noise = noise._replace(
        prior_df=np.minimum(priors[:, 0], _MOST_DEGREES), prior_variance=priors[:, 1]
    )
    if columns.subjects.size:
        likelihood = softmax(_ratio_likelihood(noise, scaled, stratum, columns), axis=1)
        for _ in range(50):
            shares = likelihood * noise.ratio_weight
            noise = noise._replace(
                ratio_weight=(shares / shares.sum(axis=1, keepdims=True)).sum(axis=0) + 0.1
            )
    return noise


def weigh(
    noise: Noise, values: Values, columns: Columns
) -> tuple[Weighted, Float[np.ndarray, " genes"]]:
    """Return the genes in units of the trend's standard deviation, and those units."""
    mean, full = np.nanmean(values, axis=1), span(np.hstack(columns))
    weights, unit = _weights(noise, values, full)
    scaled = (values - mean[:, None]) / unit[:, None]
    stratum = np.asarray(np.searchsorted(noise.cuts, mean, "right"))
    prior = (noise.prior_df * noise.prior_variance)[stratum]
    if not np.isnan(noise.depth).any():
        weights = weights / _outlying(scaled, weights, full, prior, noise.prior_df[stratum])
    null, ratio = least_squares(scaled, columns.adjusted), np.ones(1)
    if columns.subjects.size:
        shares = softmax(
            _ratio_likelihood(noise, scaled, stratum, columns) + np.log(noise.ratio_weight), axis=1
        )
        ratio = shares @ _RATIOS
    elif np.isnan(noise.depth).all() and not np.isnan(values).any():
        weights = weights[:1]  # all are alike, so that one decomposition serves them
    left = np.nan_to_num(scaled - null.coefficients @ columns.adjusted.T)
    return Weighted(
        left, weights, ratio, prior, noise.prior_df[stratum] + null.degrees, stratum
    ), unit


def _weights(noise: Noise, values: Values, full: np.ndarray) -> tuple[Values, np.ndarray]:
    """A count's weight follows its fitted value (Law et al. 2014), and a log's its gene's mean."""
    mean = np.nanmean(values, axis=1, keepdims=True)
    level = np.broadcast_to(mean, values.shape)
    if not np.isnan(noise.depth).any():
        level = mean + least_squares(values - mean, full).coefficients @ full.T + noise.depth
    logs = np.interp(level, noise.level, np.log(noise.trend))
    typical = logs.mean(axis=1, keepdims=True)
    return np.exp(typical - logs) * noise.sample_weight * ~np.isnan(values), np.exp(
        typical[:, 0] / 2
    )


def _outlying(
    values: Values,
    weights: Values,
    full: np.ndarray,
    prior_squares: np.ndarray,
    prior_df: np.ndarray,
) -> Values:
    """How many times the usual variance each count has. Two that are at odds both have more."""
    fit = least_squares(values, full)
    squares = np.nan_to_num(weights * (values - fit.coefficients @ full.T) ** 2)
    own = squares / np.maximum(1 - np.sum(full**2, axis=1), 0.05)
    rest = np.maximum(squares.sum(axis=1) - own.max(axis=1), 0) + prior_squares
    return 1 + np.maximum(
        own / (rest / np.maximum(prior_df + fit.degrees - 1, 1))[:, None] - _OUTLYING**2, 0
    )


def _condition_weights(
    noise: Noise, values: Values, full: np.ndarray, condition: np.ndarray
) -> np.ndarray:
    """Replicates agree better in some conditions. One sample's own weight is too uncertain."""
    weights, unit = _weights(noise, values, full)
    scaled = (values - np.nanmean(values, axis=1, keepdims=True)) / unit[:, None]
    fit = least_squares(scaled, full, weights)
    moderated = (fit.squares + 4 * np.median(fit.squares / fit.degrees)) / (fit.degrees + 4)
    squares = np.nan_to_num(
        weights * (scaled - fit.coefficients @ full.T) ** 2 / moderated[:, None]
    )
    free = (1 - np.sum(full**2, axis=1)) * (weights > 0).sum(axis=0)
    found, expected = (np.bincount(condition, each) for each in (squares.sum(axis=0), free))
    # As if a tenth of a replicate had the usual spread, which a condition without any then gets.
    extra = 0.1 * len(values)
    variance = (found / found.sum() * expected.sum() + extra) / (expected + extra)
    return (1 / variance / np.exp(-np.log(variance).mean()))[condition]


def _ratio_likelihood(
    noise: Noise, values: Values, stratum: np.ndarray, columns: Columns
) -> np.ndarray:
    """The restricted log-likelihood of each of `_RATIOS`. A missing value takes its fitted one."""
    full, fixed = span(np.hstack(columns)), span(np.c_[columns.adjusted, columns.tested])
    values = np.where(np.isnan(values), least_squares(values, full).coefficients @ full.T, values)
    rest = span(np.eye(len(fixed)) - fixed @ fixed.T)
    shared, axes = np.linalg.eigh(rest.T @ columns.subjects @ columns.subjects.T @ rest)
    variances = 1 + _RATIOS[:, None] * np.maximum(shared, 0)
    squares = (values @ rest @ axes) ** 2 @ (1 / variances).T + (
        noise.prior_df * noise.prior_variance
    )[stratum, None]
    degrees = noise.prior_df[stratum, None] + len(shared)
    return -(np.log(variances).sum(axis=1) + degrees * np.log(squares)) / 2
