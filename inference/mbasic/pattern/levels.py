"""From each sample's values to each condition's log level and its precision, on the host.

On the log scale, a value with mean μ has the variance s_i (c/μ + φ): a trend that all loci share,
times a factor of the locus's own that is moderated towards 1 (Smyth, 2004). Only replicates inform
it, so no change is taken for noise.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import expit, fdtrc, gammaln, logit

from omiczoo.inference.mbasic.observations import Observations
from omiczoo.models.mbasic.pattern.density import SCALES, Levels

ASSUMED_DISPERSION = 0.04  # without replicates: a coefficient of variation of 20%
_PRIOR_COUNT = 2  # reads, as in edgeR's log CPM, so that a count of 0 has a level
_FITTED_CELLS = 100_000  # more would not move three parameters
_STEADY_SHARE = 0.25  # a smaller spike is a cluster, and no baseline
_LEAST_TAIL = 0.5  # a log: as far as a median can be dragged from the steady loci
_CENTRING_STEPS = 50  # of EM for one centre, which has no other optimum near


class Noise(NamedTuple):
    depth: Float[np.ndarray, " samples"]  # as a logarithm
    control_centre: Float[np.ndarray, " samples"]  # the mean of log(1 + control)
    control_slope: Any = 0.0
    counting: Any = 1.0  # c
    dispersion: Any = ASSUMED_DISPERSION  # φ
    prior_df: Any = 1e3
    # Columns of the design, such as blocks, whose effects each locus has for itself.
    nuisance: Float[np.ndarray, "samples columns"] | None = None


class Estimated(NamedTuple):
    levels: Levels  # about the baseline
    baseline: Float[np.ndarray, " units"]
    p: Float[np.ndarray, " units"]  # of no change, by the locus's own moderated F; NaN if untested


class _Working(NamedTuple):
    """Each value on the log scale, with its variance from counting: the 1/μ above."""

    response: Float[np.ndarray, "samples units"]
    counting: Float[np.ndarray, "samples units"]  # infinite for a missing value
    informative: Float[np.ndarray, "conditions units"]  # replicates that are all 0 show no spread


def fit_noise(
    logged: bool, observations: Observations, noise: Noise, *, known_depths: bool
) -> Noise:
    """`logged` is the log-normal family. `noise` has the first depths, and any nuisance."""
    cells = observations.cells
    values = _values(observations) / (1 if cells.exposure is None else cells.exposure)
    if cells.covariate is not None:
        control = np.where(np.isnan(values), np.nan, np.log1p(cells.covariate.astype(float)))
        x, y = map(_interaction, (control, np.log(values / np.exp(noise.depth)[:, None] + 0.5)))
        slope = np.clip(np.sum(x * y) / (np.sum(x**2) + 1e-12), 0, 1)
        noise = noise._replace(control_centre=_mean(control, 1)[:, 0], control_slope=slope)
    step = -(-values.size // _FITTED_CELLS)
    some = observations.subset(slice(None, None, step))
    noise = _fit_variances(logged, noise, some)
    if not known_depths:
        shift = _steady_centre(estimate_levels(logged, noise, some)[0])
        noise = noise._replace(depth=noise.depth + shift[some.design.condition])
    return noise


def scaling(noise: Noise, observations: Observations) -> Float[np.ndarray, "samples units"]:
    """What multiplies each cell's mean: its sample's depth, its exposure and its control."""
    cells = observations.cells
    factor = np.exp(noise.depth)[:, None] * (1 if cells.exposure is None else cells.exposure)
    if cells.covariate is not None:
        control = np.log1p(cells.covariate.astype(float)) - noise.control_centre[:, None]
        factor = factor * np.exp(noise.control_slope * np.nan_to_num(control))
    return np.broadcast_to(factor, cells.value.shape)


def estimate_levels(logged: bool, noise: Noise, observations: Observations) -> Estimated:
    working, pool = _working(logged, noise, observations), _pooling(observations)
    _, total, mean, squares, df = _weighted_fit(noise, working, pool)
    # The posterior mean of the factor, rather than of its inverse, allows for its uncertainty.
    precision = total * (noise.prior_df + df - 2) / (noise.prior_df + squares)
    if not logged:
        precision = np.minimum(precision, pool @ (1 / working.counting))
    baseline = _mean(np.where(total > 0, mean, np.nan), 0)[0]
    mean, inflation = np.where(total > 0, mean - baseline, 0), _inflation(noise, pool)
    between = mean - (total * mean).sum(axis=0) / (total.sum(axis=0) + 1e-300)
    tested = np.where(df > 0, np.sum(total > 0, axis=0) - 1, 0)
    with np.errstate(all="ignore"):
        f = (
            (total / inflation * between**2).sum(axis=0)
            / tested
            * (noise.prior_df + df)
            / (noise.prior_df + squares)
        )
    return Estimated(
        Levels(mean, precision / inflation), baseline, fdtrc(tested, noise.prior_df + df, f)
    )


def _inflation(noise: Noise, pool: np.ndarray) -> Any:
    """How much adjusting for the nuisance adds to each change's variance, in an uneven design."""
    if noise.nuisance is None:
        return 1.0
    centring = np.eye(len(pool)) - 1 / len(pool)
    adjusted, plain = (
        centring @ np.linalg.pinv(x)[: len(pool)] for x in (np.c_[pool.T, noise.nuisance], pool.T)
    )
    return (np.sum(adjusted**2, axis=1) / np.sum(plain**2, axis=1))[:, None]


def _working(logged: bool, noise: Noise, observations: Observations) -> _Working:
    """Each locus's nuisance effects scale its means, by a few steps of Fisher scoring."""
    factor, pool = scaling(noise, observations), _pooling(observations)
    if (columns := noise.nuisance) is not None:
        for _ in range(3):
            working = _linearised(logged, factor, observations)
            weights, total, mean, *_ = _weighted_fit(noise, working, pool)
            crossed = (pool[:, None] * columns.T) @ weights
            information = np.tensordot(weights.T, columns[:, :, None] * columns[:, None], 1)
            information -= (
                crossed.T / np.maximum(total.T, 1e-300)[:, None] @ crossed.transpose(2, 0, 1)
            )
            score = (weights * (working.response - pool.T @ mean)).T @ columns
            effects = np.linalg.solve(information + 1e-6 * np.eye(len(columns.T)), score[..., None])
            factor = factor * np.exp(np.clip(columns @ effects[..., 0].T, -2, 2))
    return _linearised(logged, factor, observations)


def _linearised(logged: bool, factor: np.ndarray, observations: Observations) -> _Working:
    values, pool = _values(observations), _pooling(observations)
    present, condition = ~np.isnan(values), observations.design.condition
    values = np.where(present, values, 0)
    totals = pool @ values
    if logged:
        response = np.log1p(values / factor)
        level = np.expm1(pool @ response / np.maximum(pool @ present, 1))[condition] + 0.5
        counting = level / (1 + level) ** 2 / factor
    else:
        # One step of Fisher scoring, from a rate that prior counts pull towards the locus's own.
        exposure = pool @ (factor * present)
        overall = (totals.sum(axis=0) + 0.5) / (exposure.sum(axis=0) + 1e-12)
        rate = (totals + _PRIOR_COUNT) / (exposure + _PRIOR_COUNT / overall)
        counting = 1 / (rate[condition] * factor)
        response = np.log(rate)[condition] + values * counting - 1
    return _Working(response, np.where(present, counting, np.inf), totals > 0)


def _weighted_fit(noise: Noise, working: _Working, pool: np.ndarray) -> tuple[np.ndarray, ...]:
    """The weights, each condition's total weight and mean, and each locus's squares and df."""
    weights = 1 / (noise.counting * working.counting + noise.dispersion)
    total = pool @ weights
    mean = pool @ (weights * working.response) / np.where(total > 0, total, 1)
    residuals = working.response - mean[pool.argmax(axis=0)]
    squares = (pool @ (weights * residuals**2) * working.informative).sum(axis=0)
    df = ((pool @ (weights > 0) - 1) * working.informative).sum(axis=0)
    spent = 0 if noise.nuisance is None else noise.nuisance.shape[1]
    return weights, total, mean, squares, np.maximum(df - spent, 0)


def _fit_variances(logged: bool, noise: Noise, observations: Observations) -> Noise:
    """Restricted maximum likelihood, with each locus's scaled inverse χ² factor summed out."""
    from scipy.optimize import minimize

    working, pool = _working(logged, noise, observations), _pooling(observations)

    def at(logs: np.ndarray) -> Noise:
        counting, dispersion, prior_df = np.exp(logs)
        return noise._replace(counting=counting, dispersion=dispersion, prior_df=prior_df)

    def loss(logs: np.ndarray) -> float:
        weights, total, _, squares, df = _weighted_fit(at(logs), working, pool)
        each, pooled = (np.log(np.where(w > 0, w, 1)) for w in (weights, total))
        scale, prior = ((pool @ each - pooled) * working.informative).sum(axis=0), np.exp(logs[2])
        # The nuisance takes its share of the weights' determinant, as it does of the df.
        scale *= df / np.maximum(((pool @ (weights > 0) - 1) * working.informative).sum(axis=0), 1)
        density = gammaln((prior + df) / 2) - gammaln(prior / 2)
        density += (scale - df * logs[2] - (prior + df) * np.log1p(squares / prior)) / 2
        return -density.mean()

    if not _weighted_fit(noise, working, pool)[-1].any():
        return noise
    # A count is never steadier than a Poisson variable.
    bounds = np.log([(1e-3 if logged else 1, 1e3), (1e-4, 10), (4, 1e3)])
    start = np.log([1.5, ASSUMED_DISPERSION, 10])
    return at(minimize(loss, start, method="L-BFGS-B", bounds=bounds).x)


def _steady_centre(levels: Levels) -> Float[np.ndarray, " conditions"]:
    """The centre of the loci that vary by noise alone, by EM on a spike and a slab.

    Where many loci change one way, a median lies in the tail of the steady ones. A spike that is
    small, or farther off than any such tail, is a cluster instead, and the medians stand.
    """
    measured = levels.precision > 0
    centre, share = np.zeros((len(measured), 1)), 0.5
    spike = levels.precision / (1 + levels.precision * SCALES[0] ** 2)
    slab = levels.precision / (1 + levels.precision * max(levels.mean.var(), SCALES[3] ** 2))

    def fit_baselines(centre: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        total, residuals = precision.sum(axis=0) + 1e-12, levels.mean - centre
        residuals = residuals - (precision * residuals).sum(axis=0) / total
        each = np.log(np.where(measured, precision, 1)) - precision * residuals**2
        return residuals, (each.sum(axis=0) - np.log(total)) / 2

    changing = fit_baselines(centre, slab)[1]
    for _ in range(_CENTRING_STEPS):
        residuals, steady = fit_baselines(centre, spike)
        belongs = expit(steady - changing + logit(share))
        share, weights = np.clip(belongs.mean(), 1e-6, 1 - 1e-6), belongs * spike
        centre = (
            centre + ((weights * residuals).sum(axis=1) / (weights.sum(axis=1) + 1e-12))[:, None]
        )
    centre = centre[:, 0] - centre.mean()
    tail = max(2 / np.sqrt(np.median(levels.precision[measured])), _LEAST_TAIL)
    return centre * (share >= _STEADY_SHARE and np.abs(centre).max() <= tail)


def _values(observations: Observations) -> Float[np.ndarray, "samples units"]:
    values, control = observations.cells.value.astype(float), observations.cells.covariate
    return values if control is None else np.where(np.isnan(control), np.nan, values)


def _pooling(observations: Observations) -> Float[np.ndarray, "conditions samples"]:
    return np.eye(observations.conditions)[:, observations.design.condition]


def _mean(values: np.ndarray, axis: int) -> np.ndarray:
    """Like `nanmean`, but 0 where there is nothing to average."""
    count = np.sum(~np.isnan(values), axis, keepdims=True)
    return np.nansum(values, axis, keepdims=True) / np.maximum(count, 1)


def _interaction(values: np.ndarray) -> np.ndarray:
    """What is left without the means of samples and of loci."""
    values = values - _mean(values, 1)
    return np.nan_to_num(values - _mean(values, 0))
