"""Families that are written as NumPyro distributions: Student's t, and a user's own."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from omiczoo.models.mbasic.families import IMPOSSIBLE, Family


@dataclass(frozen=True)
class NumPyroFamily(Family):
    """A family that supplies a `distribution`, and leaves the M-step to an optimiser."""

    def distribution(self, parameters: Sequence[Array], covariate: Any) -> Any:
        raise NotImplementedError

    def log_kernel(self, theta: Array, value: Array, covariate: Any, shift: Any) -> Array:
        density = self.distribution(self.constrain(theta), covariate).log_prob(value)
        return jnp.where(jnp.isfinite(density), density, IMPOSSIBLE)

    def draw(self, key: Array, theta: Array, covariate: Any, shift: Any) -> Array:
        return self.distribution(self.constrain(theta), covariate).sample(key).astype(theta.dtype)


@dataclass(frozen=True)
class StudentT(NumPyroFamily):
    """The log-normal family with heavy tails: log(1 + y) is Student's t about μγ."""

    logged = True

    @property
    def parameters(self) -> Mapping[str, str]:
        return {"mean": "real", "scale": "positive", "df": "positive"}

    @property
    def prior(self) -> Sequence[tuple[float, float]]:
        return [(3, 1.25), (-0.75, 0.3), (2.75, 0.3)]

    def distribution(self, parameters: Sequence[Array], covariate: Any) -> Any:
        from numpyro.distributions import StudentT

        mean, scale, df = parameters
        return StudentT(df, mean * covariate, scale)

    def from_moments(self, mean: np.ndarray, variance: np.ndarray) -> Sequence[Any]:
        return [mean, np.sqrt(variance), np.full_like(mean, 10)]

    def limits(self, least_scale: np.ndarray, shift: np.ndarray) -> Mapping[str, tuple[Any, Any]]:
        return {"scale": (least_scale, 1e30), "df": (2, 200)}


@dataclass(frozen=True)
class UserFamily(NumPyroFamily):
    """A user's functions, which take the parameters by name and the covariate as `keyword`."""

    supports: tuple[tuple[str, str], ...]
    make: Callable[..., Any]
    start: Callable[[np.ndarray, np.ndarray], Mapping[str, Any]]
    keyword: str | None

    @property
    def parameters(self) -> Mapping[str, str]:
        return dict(self.supports)

    def distribution(self, parameters: Sequence[Array], covariate: Any) -> Any:
        named = dict(zip(self.parameters, parameters, strict=True))
        return self.make(**named, **({self.keyword: covariate} if self.keyword else {}))

    def from_moments(self, mean: np.ndarray, variance: np.ndarray) -> Sequence[Any]:
        start = self.start(mean, variance)
        return [np.broadcast_to(start[name], mean.shape) for name in self.parameters]
