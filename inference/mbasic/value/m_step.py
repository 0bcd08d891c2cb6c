"""The M-steps that have a closed form, for all samples and components at once."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from omiczoo.models.mbasic.cells import Cells
from omiczoo.models.mbasic.emission import Emission
from omiczoo.models.mbasic.families import Binomial, Family

Theta = Float[Array, "parameters samples components"]
Weights = Float[Array, "samples components cells"]

TINY = 1e-30
_NUDGE = 1e-12  # a weight at the current value, which holds a component that has no data


def isotonic(
    values: Float[Array, "samples components"], weights: Float[Array, "samples components"]
) -> Float[Array, "samples components"]:
    """The nearest rising sequence in weighted least squares, by the max-min formula."""
    first, last, each = np.ogrid[(slice(values.shape[-1]),) * 3]
    covers = (first <= each) & (each <= last)
    spanned = jnp.where(covers, weights[:, None, None], 0)
    shares = spanned / jnp.maximum(spanned.sum(axis=-1, keepdims=True), TINY)
    means = (shares * values[:, None, None]).sum(axis=-1)
    least = jnp.where(covers, means[..., None], jnp.inf).min(axis=2)
    return jnp.where(covers.any(axis=1), least, -jnp.inf).max(axis=1)


def moments(emission: Emission, theta: Theta, cells: Cells, weights: Weights) -> tuple[Array, ...]:
    """The sufficient statistics of a family that has a closed form."""
    value, covariate, _ = emission.arguments(cells)
    if isinstance(emission.family, Binomial):
        terms = [value, covariate]
    else:
        # Residuals from the current mean, since raw squares would cancel in float32.
        residual = value - theta[0, ..., None] * covariate
        terms = [jnp.ones_like(covariate), covariate**2, covariate * residual, residual**2]
    return tuple((weights * term).sum(axis=-1) for term in terms)


def from_moments(family: Family, theta: Theta, sums: tuple[Array, ...], limits: Array) -> Theta:
    """The maximum with states in order. The log-normal's scales follow its means."""
    if isinstance(family, Binomial):
        successes, trials = sums[0] + _NUDGE * family.constrain(theta)[0], sums[1] + _NUDGE
        probability = jnp.clip(isotonic(successes / trials, trials), 0, 1)
        return jnp.clip(jnp.log(probability / (1 - probability))[None], *limits)
    count, leverage, cross, squares = sums
    precision = jnp.exp(2 * (theta[1].min(axis=-1, keepdims=True) - theta[1]))
    mean = isotonic(theta[0] + cross / (leverage + _NUDGE), (leverage + _NUDGE) * precision)
    change = mean - theta[0]
    variance = (squares - 2 * change * cross + change**2 * leverage) / (count + _NUDGE)
    scale = jnp.where(count > _NUDGE, jnp.log(jnp.maximum(variance, TINY)) / 2, theta[1])
    return jnp.clip(jnp.stack([mean, scale]), *limits)
