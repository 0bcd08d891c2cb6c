"""MIX_L for patterns: a mixture of projected t distributions.

A gene's latent profile is y = mean + noise / κ, with a leaf's mean and Gaussian noise, and is 0 in
the first condition. κ² ~ χ²(ν) / ν is how precise the gene is. What is seen is baseline +
amplitude × y, with a baseline and a positive amplitude that are the gene's own and serve all its
levels. So the data tell only y's direction u, and with d free conditions

    p(u | leaf) ∝ ∫∫ N(t u | κ mean, covariance) t^(d−1) p(κ) dt dκ    over t, κ > 0.

Densities are relative to that of a direction drawn at random, so independent noise scores 0.
That is also the background.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.polynomial.chebyshev import chebpts1
from numpy.polynomial.polynomial import polyfit

from omiczoo.models.mixl.gaussians import (
    LOG_2PI,
    Gaps,
    Parameters,
    covariance_root,
    observed_whitening,
)
from omiczoo.models.mixl.pattern.simulate import sample
from omiczoo.models.mixl.variant import DEGREES, Variant

FEWEST_CONDITIONS = 3  # two values make no shape, only a sign
_POWERS = 10  # of the polynomial for J, which a test holds to a grid of the integral
_SIZE_SPREAD = 0.02  # of a family's log size: about that of the parameters which the data tell


def z_scores(values: Any) -> Any:
    """Each row about its mean, over its standard deviation. Takes NumPy or JAX arrays."""
    arrays = values.__array_namespace__()
    centred = values - arrays.nanmean(values, axis=-1, keepdims=True)
    return centred / arrays.sqrt(arrays.nanmean(centred**2, axis=-1, keepdims=True))


def has_pattern(values: Float[np.ndarray, "genes conditions"]) -> Bool[np.ndarray, " genes"]:
    """A gene needs a few values, which differ by more than rounding."""
    low, high = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
    enough = np.sum(~np.isnan(values), axis=1) >= FEWEST_CONDITIONS
    return enough & (high - low > 1e-12 * np.maximum(np.abs(low), np.abs(high)))


def dimensions(seen: Any, pinned: Any) -> Any:
    """Each gene's d. Its baseline uses up a pinned condition or, if it has none, a free one."""
    return ((seen & ~pinned).sum(axis=-1) - 1 + (seen & pinned).any(axis=-1)).clip(1)


def log_uniform(conditions: int) -> Float[np.ndarray, " observed"]:
    """The log of the integral for independent noise, by how many z-scores are observed."""
    n = np.maximum(np.arange(conditions + 1), 2)
    log_gamma = np.array([math.lgamma(half) for half in (n - 1) / 2])
    return log_gamma - np.log(2) - (n - 1) / 2 * np.log(np.pi) - n / 2 * np.log(n)


class Radial(NamedTuple):
    log_integral: Array
    precision: Array  # E[κ²]
    cross: Array  # E[κ t]
    square: Array  # E[t²]


def radial_integral(a: Array, b: Array, c: Array, d: Int[Array, "..."], most: int) -> Radial:
    """∫∫ exp(−(a t² − 2 b t κ + c κ²) / 2) t^(d−1) p(κ) dt dκ, for d up to `most`.

    Scaling t and κ leaves a function J of one correlation ρ, whose derivative gives the moments.
    """
    coefficients = jnp.asarray(_smooth_part(most).T, a.dtype)[:, d]
    d, c = d.astype(a.dtype), c + DEGREES
    unit, power = jax.lax.rsqrt(a * c), (d + DEGREES - 1) / 2
    rho = jnp.minimum(b * unit, 1 - jnp.finfo(a.dtype).eps)
    smooth, slope = coefficients[-1], 0 * rho
    for coefficient in coefficients[-2::-1]:
        smooth, slope = smooth * rho + coefficient, slope * rho + smooth
    slope += power / (1 - rho)
    value = smooth - power * jnp.log(1 - rho) - (d * jnp.log(a) + DEGREES * jnp.log(c)) / 2
    return Radial(value, (DEGREES + rho * slope) / c, slope * unit, (d + rho * slope) / a)


@cache
def _smooth_part(most: int) -> Float[np.ndarray, "d powers"]:
    """For each d, log J(ρ) + (d + ν − 1) / 2 × log(1 − ρ) as a polynomial, by quadrature.

    In polar form J ∝ ∫ exp(w (d − ν) / 2) (cosh w − ρ)^(−(d + ν) / 2) dw. Putting
    cosh w − ρ = (1 − ρ) cosh² v takes out the pole at ρ = 1, and what is left is smooth.
    """
    rho, (v, step) = chebpts1(_POWERS), np.linspace(-16, 16, 641, retstep=True)
    half = np.sqrt((1 - rho[:, None]) / 2) * np.sinh(v)  # sinh(w / 2)
    table = np.zeros((most + 1, _POWERS))
    for d in range(1, most + 1):
        total = d + DEGREES
        terms = (d - DEGREES) * np.arcsinh(half) - (total - 1) * np.log(np.cosh(v))
        logs = np.logaddexp.reduce(terms - np.log1p(half**2) / 2, axis=1) + np.log(step)
        logs += math.lgamma(total / 2) - math.lgamma(DEGREES / 2) + (1 - DEGREES) / 2 * np.log(2)
        table[d] = polyfit(rho, logs + DEGREES / 2 * np.log(DEGREES), _POWERS - 1)
    return table


def log_joint(
    parameters: Parameters,
    values: Float[Array, "genes conditions"],
    gaps: Gaps | None,
    pinned: Bool[Array, " conditions"],
) -> Float[Array, "leaves genes"]:
    """log π + log p(pattern | leaf), with baseline, amplitude and missing values integrated out."""
    seen, root = ~jnp.isnan(values), covariance_root(parameters)[:, :, 1:]
    # Any variance of the baseline gives the same integral, and this one makes the rank full.
    covariances = root @ root.mT + 1
    gaps = gaps or Gaps(np.ones((1, values.shape[1]), bool), np.zeros(1, int))
    inverses, constant = observed_whitening(covariances, gaps)

    def whiten(vectors: Array) -> Array:
        return jnp.sum(inverses[:, gaps.pattern] * vectors[..., None, :], axis=-1)

    observed = jnp.asarray(gaps.observed, values.dtype)[gaps.pattern]
    ones, mean = whiten(observed), whiten(observed * parameters.means[:, None])
    gene = whiten(jnp.nan_to_num(z_scores(values)))
    length = jnp.sum(ones**2, axis=-1, keepdims=True)
    gene, mean = (x - ones * jnp.sum(x * ones, -1, keepdims=True) / length for x in (gene, mean))
    a, b, c = (jnp.sum(x, axis=-1) for x in (gene**2, gene * mean, mean**2))
    radial = radial_integral(a, b, c, dimensions(seen, pinned), values.shape[1]).log_integral
    energy = constant[:, gaps.pattern] + jnp.log(length[..., 0]) - LOG_2PI
    uniform = jnp.asarray(log_uniform(values.shape[1]), values.dtype)[seen.sum(axis=1)]
    return jnp.log(parameters.weights)[:, None] + radial - energy / 2 - uniform


def log_sizes(parameters: Parameters, family: Int[Any, " leaves"], root: Any) -> Any:
    """For each leaf, the log standard deviation over conditions of its family's profiles.

    The data cannot tell it, so it is held at 0. A family is the leaves that can only be rescaled
    together. `root` is `covariance_root(parameters)`.
    """
    squares = parameters.means.var(axis=1) + root[:, :, 1:].var(axis=1).sum(axis=1)
    shares = (family[:, None] == family) * parameters.weights
    return squares.__array_namespace__().log(shares @ squares / shares.sum(axis=1)) / 2


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Patterns(Variant):
    def log_joint(self, parameters: Parameters, values: Array, gaps: Gaps | None) -> Array:
        return log_joint(parameters, values, gaps, self.pinned)

    def log_background(self, values: Any) -> Any:
        return 0.0

    def log_constraint(self, parameters: Parameters, families: np.ndarray) -> Any:
        sizes = log_sizes(parameters, families, covariance_root(parameters))
        return -jnp.sum((sizes / _SIZE_SPREAD) ** 2) / 2

    def sample(self, key: Array, parameters: Parameters, genes: int) -> tuple[Array, Array]:
        """As z-scores, to which any baseline and amplitude may be given."""
        profiles, leaves = sample(key, parameters, genes, self)
        return z_scores(profiles), leaves
