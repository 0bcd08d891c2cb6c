"""The distribution of one measurement, given its state.

Every method works cell by cell, on arrays that broadcast. `theta` stacks a family's parameters on
their unconstrained scales. The first is the location, which orders the states.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

IMPOSSIBLE = -1e30  # the log of zero, kept finite so that a zero weight cancels it
_SHIFT = 8


class Support(NamedTuple):
    """The values that a parameter may take, and the maps from and to the real line."""

    constrain: Callable[[Any], Any]
    unconstrain: Callable[[Any], Any]  # for NumPy arrays
    limits: tuple[float, float]


SUPPORTS = {
    "real": Support(lambda x: x, lambda x: x, (-np.inf, np.inf)),
    "positive": Support(jnp.exp, np.log, (1e-30, 1e30)),
    "unit": Support(jax.nn.sigmoid, lambda p: np.log(p) - np.log1p(-p), (1e-6, 1 - 1e-6)),
}


@dataclass(frozen=True)
class Family:
    """A density f_s, split into `log_kernel` and a `log_base` that no parameter enters.

    `covariate` is the paper's γ: a cell's total, or its relative control. `shift` is the least
    count of a state.
    """

    logged: ClassVar[bool] = False  # whether the model is of log(1 + y)

    @property
    def parameters(self) -> Mapping[str, str]:
        """Each parameter's name and support."""
        return {}

    @property
    def prior(self) -> Sequence[tuple[float, float]]:
        """The default centre and spread of each parameter, on its unconstrained scale."""
        return [(0, 2)] * len(self.parameters)

    def log_kernel(self, theta: Array, value: Array, covariate: Any, shift: Any) -> Array:
        raise NotImplementedError

    def log_base(self, value: Array, covariate: Any) -> Array:
        # The Jacobian, which makes the likelihood one of y and so comparable across families.
        return -value if self.logged else jnp.zeros_like(value)

    def draw(self, key: Array, theta: Array, covariate: Any, shift: Any) -> Array:
        raise NotImplementedError

    def from_moments(self, mean: np.ndarray, variance: np.ndarray) -> Sequence[Any]:
        """Rough parameters for values, or shares of totals, with this mean and variance."""
        return []

    def limits(self, least_scale: np.ndarray, shift: np.ndarray) -> Mapping[str, tuple[Any, Any]]:
        """The parameters whose range is narrower than their support."""
        return {}

    def constrain(self, theta: Array) -> list[Array]:
        supports = self.parameters.values()
        return [SUPPORTS[name].constrain(theta[index]) for index, name in enumerate(supports)]

    def unconstrain(self, values: Any) -> Float[np.ndarray, "parameters ..."]:
        pairs = zip(self.parameters.values(), values, strict=True)
        return np.array([SUPPORTS[name].unconstrain(value) for name, value in pairs])


@dataclass(frozen=True)
class LogNormal(Family):
    """log(1 + y) is normal, with mean μγ and standard deviation σ."""

    logged = True

    @property
    def parameters(self) -> Mapping[str, str]:
        return {"mean": "real", "scale": "positive"}

    @property
    def prior(self) -> Sequence[tuple[float, float]]:
        return [(3, 1.25), (-0.5, 0.3)]

    def log_kernel(self, theta: Array, value: Array, covariate: Any, shift: Any) -> Array:
        standardised = (value - theta[0] * covariate) * jnp.exp(-theta[1])
        return -0.5 * standardised**2 - (theta[1] + 0.5 * float(np.log(2 * np.pi)))

    def draw(self, key: Array, theta: Array, covariate: Any, shift: Any) -> Array:
        mean, scale = self.constrain(theta)
        return mean * covariate + scale * jax.random.normal(key, mean.shape, mean.dtype)

    def from_moments(self, mean: np.ndarray, variance: np.ndarray) -> Sequence[Any]:
        return [mean, np.sqrt(variance)]

    def limits(self, least_scale: np.ndarray, shift: np.ndarray) -> Mapping[str, tuple[Any, Any]]:
        return {"scale": (least_scale, 1e30)}


@dataclass(frozen=True)
class NegativeBinomial(Family):
    """y has mean μγ. Its excess over `shift` is negative binomial, with size σ."""

    @property
    def parameters(self) -> Mapping[str, str]:
        return {"mean": "positive", "size": "positive"}

    @property
    def prior(self) -> Sequence[tuple[float, float]]:
        return [(3, 1.5), (1.5, 1)]

    def log_kernel(self, theta: Array, value: Array, covariate: Any, shift: Any) -> Array:
        mean, size = self.constrain(theta)
        odds = (mean - shift) / size * covariate
        count = jnp.maximum(value - shift, 0)
        density = log_gamma(count + size) - log_gamma(size)
        density += count * jnp.log(odds) - (count + size) * jnp.log(1 + odds)
        # The base depends on the shift, and so on the state.
        return jnp.where(value >= shift, density - log_gamma(count + 1), IMPOSSIBLE)

    def draw(self, key: Array, theta: Array, covariate: Any, shift: Any) -> Array:
        mean, size = self.constrain(theta)
        rate_key, count_key = jax.random.split(key)
        rate = jax.random.gamma(rate_key, size, dtype=size.dtype) * (mean - shift) / size
        return shift + jax.random.poisson(count_key, rate * covariate).astype(size.dtype)

    def from_moments(self, mean: np.ndarray, variance: np.ndarray) -> Sequence[Any]:
        mean = mean + 0.1
        return [mean, mean**2 / np.maximum(variance - mean, mean**2 / 10)]

    def limits(self, least_scale: np.ndarray, shift: np.ndarray) -> Mapping[str, tuple[Any, Any]]:
        return {"mean": (shift + 1e-3, 1e30), "size": (1e-3, 1e4)}


@dataclass(frozen=True)
class Binomial(Family):
    """y successes in γ trials, each with probability μ."""

    @property
    def parameters(self) -> Mapping[str, str]:
        return {"probability": "unit"}

    def log_kernel(self, theta: Array, value: Array, covariate: Any, shift: Any) -> Array:
        return value * theta[0] - covariate * jax.nn.softplus(theta[0])

    def log_base(self, value: Array, covariate: Any) -> Array:
        return gammaln(covariate + 1) - gammaln(value + 1) - gammaln(covariate - value + 1)

    def draw(self, key: Array, theta: Array, covariate: Any, shift: Any) -> Array:
        return jax.random.binomial(key, covariate, jax.nn.sigmoid(theta[0]), dtype=theta.dtype)

    def from_moments(self, mean: np.ndarray, variance: np.ndarray) -> Sequence[Any]:
        return [mean]


@dataclass(frozen=True)
class BetaBinomial(Family):
    """The binomial family, with each cell's probability drawn from a beta distribution."""

    @property
    def parameters(self) -> Mapping[str, str]:
        return {"probability": "unit", "concentration": "positive"}

    def log_kernel(self, theta: Array, value: Array, covariate: Any, shift: Any) -> Array:
        def rising(start: Array, steps: Array) -> Array:
            return log_gamma(start + steps) - log_gamma(start)

        high, low = self._shapes(theta)
        return rising(high, value) + rising(low, covariate - value) - rising(high + low, covariate)

    def log_base(self, value: Array, covariate: Any) -> Array:
        return Binomial().log_base(value, covariate)

    def draw(self, key: Array, theta: Array, covariate: Any, shift: Any) -> Array:
        beta_key, count_key = jax.random.split(key)
        probability = jax.random.beta(beta_key, *self._shapes(theta), dtype=theta.dtype)
        return jax.random.binomial(count_key, covariate, probability, dtype=theta.dtype)

    def from_moments(self, mean: np.ndarray, variance: np.ndarray) -> Sequence[Any]:
        return [mean, np.full_like(mean, 20)]

    def limits(self, least_scale: np.ndarray, shift: np.ndarray) -> Mapping[str, tuple[Any, Any]]:
        return {"concentration": (0.1, 1e4)}

    def _shapes(self, theta: Array) -> tuple[Array, Array]:
        probability, concentration = self.constrain(theta)
        return probability * concentration, (1 - probability) * concentration


@dataclass(frozen=True)
class Observed(Family):
    """y is the state itself, counted from 0, and arrives here as the `shift`."""

    def log_kernel(self, theta: Array, value: Array, covariate: Any, shift: Any) -> Array:
        return jnp.where(value == shift, jnp.zeros_like(value), IMPOSSIBLE)

    def draw(self, key: Array, theta: Array, covariate: Any, shift: Any) -> Array:
        return shift


def log_gamma(z: Array) -> Array:
    """Stirling's series, good to 1e-12. It and its derivatives cost a tenth of `gammaln`'s."""
    small = z < _SHIFT
    low = jnp.where(small, z, 1)
    # z (z + 1) ... (z + 7), with its factors paired from both ends.
    ends = low * (low + 7)
    rising = jnp.where(small, ends * (ends + 6) * (ends + 10) * (ends + 12), 1)
    z = jnp.where(small, z + _SHIFT, z)
    inverse = 1 / z
    series = jnp.zeros_like(z)
    for coefficient in (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12):
        series = coefficient + series * inverse**2
    stirling = (z - 0.5) * jnp.log(z) - z + 0.5 * float(np.log(2 * np.pi)) + series * inverse
    return stirling - jnp.log(rising)
