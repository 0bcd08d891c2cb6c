"""MBASIC by pattern: how each locus changes around a baseline of its own.

Locus i has the log level η_ik = b_i + μ_gk + τ ε_ik in condition k, with standard normal ε. Its
group g has the centre μ_g, and its scatter τ comes from a fixed grid with fitted weights, as in
adaptive shrinkage (Stephens, 2017). The baseline b_i is summed out under a flat prior. A change
is η_ik less its mean over the conditions, and the states are down, level and up: a change under
−log(fold_change), between the two thresholds, or over log(fold_change).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

SCALES = np.geomspace(0.04, 2, 8)  # of τ, in natural logarithms
UNCHANGED, SINGLETON = -2, -1  # the last two groups, and the last two kinds of scatter
DOWN, LEVEL, UP = range(3)
FREE = -1  # as an anchor: the locus may be in any group
_FLAT = 1e-6  # the baseline's prior precision, which matters only for a locus with no values


class Mixture(NamedTuple):
    """The prior of a locus's changes. All groups but the last two share one kind of scatter."""

    centres: Float[Any, "groups conditions"]
    weights: Float[Any, " groups"]
    scale_weights: Float[Any, "3 scales"]


class Levels(NamedTuple):
    """Each log level's normal likelihood, about the locus's mean. Precision 0 means no value."""

    mean: Float[Any, "conditions units"]
    precision: Float[Any, "conditions units"]


class Conditional(NamedTuple):
    """What follows for each group and scale."""

    log_joint: Float[Array, "groups scales units"]
    baseline: Float[Array, "groups scales units"]  # its posterior mean
    precision: Float[Array, "conditions scales units"]  # of a level about its group's centre


def allowed_scales(fold_change: float) -> Bool[np.ndarray, "3 scales"]:
    """Unchanged loci scatter by at most half the threshold, and singletons by more."""
    narrow = np.clip(np.log(fold_change) / 2, SCALES[0], SCALES[-2]) >= SCALES
    return np.stack([np.ones_like(narrow), narrow, ~narrow])


def kinds(groups: int) -> np.ndarray:
    """Each group's row of `scale_weights`."""
    return np.r_[np.zeros(groups - 2, int), 1, 2]


def prior_weights(mixture: Mixture) -> Float[Array, "groups scales"]:
    return mixture.weights[:, None] * mixture.scale_weights[kinds(len(mixture.weights))]


def log_normaliser(levels: Levels) -> Float[Array, "scales units"]:
    """The part of the log-density that no parameter enters."""
    precision, measured = _about_centre(levels), levels.precision[:, None] > 0
    each = jnp.log(jnp.where(measured, precision / (2 * np.pi), 1))
    total = jnp.where(measured.any(axis=0), precision.sum(axis=0) / (2 * np.pi), 1)
    return (each.sum(axis=0) - jnp.log(total)) / 2


def conditional(mixture: Mixture, levels: Levels, normaliser: Array) -> Conditional:
    """Sum out the baseline, in matrix products that never hold groups × conditions × units."""
    precision = _about_centre(levels)
    weighted, total = precision * levels.mean[:, None], precision.sum(axis=0) + _FLAT

    def product(centres: Array, terms: Array) -> Array:
        return jnp.tensordot(centres, terms, 1)

    baseline = (weighted.sum(axis=0) - product(mixture.centres, precision)) / total
    squares = (weighted * levels.mean[:, None]).sum(axis=0) - baseline**2 * total
    squares += product(mixture.centres**2, precision) - 2 * product(mixture.centres, weighted)
    weights = prior_weights(mixture)
    possible = weights > 0  # a gradient must not pass through the logarithm of 0
    log_prior = jnp.where(possible, jnp.log(jnp.where(possible, weights, 1)), -jnp.inf)[..., None]
    return Conditional(log_prior + normaliser - squares / 2, baseline, precision)


def anchored(log_joint: Array, anchors: Int[Array, " units"]) -> Array:
    """Rule out all groups but its own for a locus that is anchored (Kunkel and Peruggia, 2020)."""
    allowed = (anchors == FREE) | (anchors == np.arange(len(log_joint))[:, None])
    return jnp.where(allowed[:, None], log_joint, -jnp.inf)


def log_density(
    mixture: Mixture, levels: Levels, anchors: Int[Array, " units"]
) -> Float[Array, " units"]:
    log_joint = conditional(mixture, levels, log_normaliser(levels)).log_joint
    return jax.nn.logsumexp(anchored(log_joint, anchors), axis=(0, 1))


def change_moments(
    centres: Float[Array, "groups conditions"], levels: Levels, given: Conditional
) -> tuple[Float[Array, "groups conditions units"], Float[Array, "groups conditions units"]]:
    """The posterior mean and variance of each change, were the locus in each group."""
    variance = jnp.asarray(SCALES**2, centres.dtype)[:, None]
    shrinkage = 1 / (1 + levels.precision[:, None] * variance)
    own, count = shrinkage * variance, len(shrinkage)
    spread = own * (1 - 2 / count) + own.sum(axis=0) / count**2
    spread += (shrinkage - shrinkage.mean(axis=0)) ** 2 / (given.precision.sum(axis=0) + _FLAT)

    observed = levels.mean[:, None] - given.baseline[:, None]
    level = observed + shrinkage * (centres[..., None, None] - observed)
    change = level - level.mean(axis=1, keepdims=True)
    # A spare group has no weight, and so no posterior over its scales.
    shares = jax.nn.softmax(jnp.maximum(given.log_joint, -1e30), axis=1)[:, None]
    mean = (shares * change).sum(axis=2)
    return mean, (shares * (spread + (change - mean[:, :, None]) ** 2)).sum(axis=2)


def _about_centre(levels: Levels) -> Float[Array, "conditions scales units"]:
    precision = levels.precision[:, None]
    return precision / (1 + precision * jnp.asarray(SCALES**2, precision.dtype)[:, None])
