"""The random draws from which both forms make their genes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from omiczoo.models.mixl.gaussians import Parameters, covariance_root
from omiczoo.models.mixl.variant import DEGREES, background_weight


class Latent(NamedTuple):
    leaves: Int[Array, " genes"]  # −1 for the background
    stray: Bool[Array, "genes 1"]  # in the background
    means: Float[Array, "genes conditions"]
    roots: Float[Array, "genes conditions conditions"]
    noise: Float[Array, "genes conditions"]  # standard normal
    tail_key: Array


def draw_latent(key: Array, parameters: Parameters, genes: int, background: bool) -> Latent:
    parameters = Parameters(*map(jnp.asarray, parameters))
    weights, means, root = parameters.weights, parameters.means, covariance_root(parameters)
    leaf_key, noise_key = jax.random.split(key)
    stray_key, tail_key = jax.random.split(jax.random.fold_in(key, 2))
    leaves = jax.random.choice(leaf_key, len(weights), (genes,), p=weights / weights.sum())
    noise = jax.random.normal(noise_key, (genes, means.shape[1]), means.dtype)
    stray = background & jax.random.bernoulli(stray_key, background_weight(weights), (genes,))
    return Latent(
        jnp.where(stray, -1, leaves), stray[:, None], means[leaves], root[leaves], noise, tail_key
    )


def student_widths(key: Array, noise: Array) -> Float[Array, "genes 1"]:
    """What turns each gene's Gaussian noise into Student's t."""
    return jnp.sqrt(DEGREES / jax.random.chisquare(key, DEGREES, (len(noise), 1), noise.dtype))
