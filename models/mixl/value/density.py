"""The log-density of expression values.

The background is Student's t about the average gene, whose tails outlast every Gaussian's.
"""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from omiczoo.models.mixl.gaussians import (
    LOG_2PI,
    Gaps,
    Parameters,
    covariance_root,
    observed_whitening,
)
from omiczoo.models.mixl.value.simulate import sample
from omiczoo.models.mixl.variant import DEGREES, Variant


def log_joint(
    parameters: Parameters, values: Float[Array, "genes conditions"], gaps: Gaps | None = None
) -> Float[Array, "leaves genes"]:
    """log π + log N(gene | leaf), with the missing values that `gaps` lists integrated out."""
    weights, means, whitening, variances = parameters
    if gaps is None:
        root = whitening / jnp.sqrt(variances)[:, :, None]
        residuals = root @ values.T - root @ means[:, :, None]
        constant = jnp.sum(jnp.log(variances) + LOG_2PI, axis=1)[:, None]
        return jnp.log(weights)[:, None] - (jnp.sum(residuals**2, axis=1) + constant) / 2
    root = covariance_root(parameters)
    inverses, constant = observed_whitening(root @ root.mT, gaps)
    deviations = jnp.where(jnp.isnan(values), 0, jnp.nan_to_num(values) - means[:, None])
    residuals = jnp.sum(inverses[:, gaps.pattern] * deviations[:, :, None], axis=-1)
    energy = jnp.sum(residuals**2, axis=-1) + constant[:, gaps.pattern]
    return jnp.log(weights)[:, None] - energy / 2


def log_student(deviations: Any) -> Any:
    """For genes by conditions in standard deviations, with NaN integrated out. NumPy or JAX."""
    arrays = deviations.__array_namespace__()
    observed = arrays.sum(~arrays.isnan(deviations), axis=1)
    counts = np.arange(deviations.shape[1] + 1)
    log_gamma = np.array([math.lgamma(half) for half in (DEGREES + counts) / 2])
    constant = log_gamma - log_gamma[0] - counts / 2 * np.log(DEGREES * np.pi)
    tail = arrays.log1p(arrays.nansum(deviations**2, axis=1) / DEGREES)
    return arrays.asarray(constant, tail.dtype)[observed] - (DEGREES + observed) * tail / 2


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Values(Variant):
    def log_joint(self, parameters: Parameters, values: Array, gaps: Gaps | None) -> Array:
        return log_joint(parameters, values, gaps)

    def log_background(self, values: Any) -> Any:
        arrays = values.__array_namespace__()
        return log_student((values - self.centre) / self.spread) - ~arrays.isnan(
            values
        ) @ arrays.log(self.spread)

    def sample(self, key: Array, parameters: Parameters, genes: int) -> tuple[Array, Array]:
        return sample(key, parameters, genes, self)
