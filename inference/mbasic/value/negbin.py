"""The negative binomial's M-step, by Newton's method on each sample's histogram."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from omiczoo.inference.mbasic.value.m_step import TINY, Theta, Weights, isotonic
from omiczoo.models.mbasic.families import log_gamma

_MOST_STEPS = 25
_LEAST_GAIN = 1e-3  # nats, in one sample


class _Newton(NamedTuple):
    theta: Theta
    value: Float[Array, "samples 1"]
    step: Theta
    promised: Float[Array, "samples 1"]  # what the step should gain
    tries: Array


def maximise(theta: Theta, arguments: Any, weights: Weights, limits: Array) -> Theta:
    """Newton steps, halved until they gain. Mean and size are orthogonal, so they step apart."""

    def attempt(newton: _Newton) -> _Newton:
        tried = newton.theta + newton.step
        values, slope, curvature = _objective(tried, arguments, weights)
        value, curvature = values.sum(axis=-1, keepdims=True), jnp.abs(curvature) + TINY
        target = tried + jnp.clip(slope / curvature, -1, 1)
        step = jnp.clip(target.at[0].set(isotonic(target[0], curvature[0])), *limits) - tried
        better = value > newton.value
        return _Newton(
            jnp.where(better, tried, newton.theta),
            jnp.where(better, value, newton.value),
            jnp.where(better, step, newton.step / 2),
            jnp.where(better, (slope * step).sum(axis=(0, 2))[:, None], newton.promised / 4),
            newton.tries + 1,
        )

    def unfinished(newton: _Newton) -> Array:
        promising = jnp.any(newton.promised > _LEAST_GAIN)
        return (newton.tries < 2) | (promising & (newton.tries < _MOST_STEPS))

    lowest = jnp.full((theta.shape[1], 1), -jnp.inf, theta.dtype)
    start = _Newton(theta, lowest, jnp.zeros_like(theta), jnp.zeros_like(lowest), jnp.int32(0))
    return jax.lax.while_loop(unfinished, attempt, start).theta


def _objective(theta: Theta, arguments: Any, weights: Weights) -> tuple[Array, Theta, Theta]:
    """The weighted log-likelihood up to a constant, with its slope and curvature in each parameter.

    These are written out, since autodiff's took several times longer to compile and to run.
    """
    (value, covariate, shift), (mean, size) = arguments, jnp.exp(theta[..., None])
    count, excess = jnp.maximum(value - shift, 0), (mean - shift) * covariate
    inverse, growth = 1 / (excess + size), jnp.log(1 + excess / size)
    pull = (count - excess) * inverse
    # The gamma functions are differenced cell by cell, as their sums would cancel in float32.
    terms = (
        log_gamma(count + size)
        - log_gamma(size)
        + count * jnp.log(excess * inverse)
        - size * growth,
        pull,
        (count + size) * excess * inverse**2,
        _digamma(count + size) - _digamma(size) - growth - pull,
        _trigamma(count + size) - _trigamma(size) + (excess / size + pull) * inverse,
    )
    total, by_mean, mean_curvature, by_size, size_curvature = (
        (weights * term).sum(-1) for term in terms
    )
    size, stretch = size[..., 0], (mean / (mean - shift))[..., 0]
    slope = size * jnp.stack([stretch * by_mean, by_size])
    return (
        total,
        slope,
        size * jnp.stack([-(stretch**2) * mean_curvature, by_size + size * size_curvature]),
    )


def _digamma(z: Array) -> Array:
    """The asymptotic series at z + 4, good to 1e-7."""
    ends, inverse = z * (z + 3), 1 / (z + 4)
    series = inverse**2 * (1 / 12 - inverse**2 * (1 / 120 - inverse**2 / 252))
    return jnp.log(z + 4) - inverse / 2 - series - (2 * z + 3) * (1 / ends + 1 / (ends + 2))


def _trigamma(z: Array) -> Array:
    """The asymptotic series at z + 1, good to 1%, which is enough to size a step."""
    inverse = 1 / (z + 1)
    return z**-2 + inverse * (1 + inverse * (1 / 2 + inverse * (1 / 6 - inverse**2 / 30)))
