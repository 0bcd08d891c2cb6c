"""Draw genes from a MIX_L mixture."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from omiczoo.models.mixl import pattern
from omiczoo.models.mixl.background import DEGREES, background_weight
from omiczoo.models.mixl.density import Parameters, covariance_root
from omiczoo.models.mixl.mixture import Variant

_PAPERS = Variant()


def sample(
    key: Array, parameters: Parameters, genes: int, variant: Variant = _PAPERS
) -> tuple[Float[Array, "genes conditions"], Int[Array, " genes"]]:
    """Draw genes, and the leaf that each came from, which is −1 for the background.

    Patterns come as z-scores, to which any baseline and amplitude may be given.
    """
    parameters = Parameters(*map(jnp.asarray, parameters))
    weights, means, root = parameters.weights, parameters.means, covariance_root(parameters)
    leaf_key, noise_key = jax.random.split(key)
    leaves = jax.random.choice(leaf_key, len(weights), (genes,), p=weights / weights.sum())
    noise = jax.random.normal(noise_key, (genes, means.shape[1]), means.dtype)
    first = int(variant.pattern)  # a pattern's first condition has no noise
    deviations = jnp.sum(root[leaves, :, first:] * noise[:, None, first:], axis=-1)
    if variant.pattern:
        deviations *= _widths(jax.random.fold_in(key, 3), pattern.DEGREES, noise)
    values = means[leaves] + deviations
    if variant.background:
        stray_key, tail_key = jax.random.split(jax.random.fold_in(key, 2))
        stray = jax.random.bernoulli(stray_key, background_weight(weights), (genes,))
        if not variant.pattern:
            noise = variant.centre + variant.spread * noise * _widths(tail_key, DEGREES, noise)
        values, leaves = jnp.where(stray[:, None], noise, values), jnp.where(stray, -1, leaves)
    return pattern.z_scores(values) if variant.pattern else values, leaves


def _widths(key: Array, degrees: int, noise: Array) -> Float[Array, "genes 1"]:
    """What turns each gene's Gaussian noise into Student's t."""
    return jnp.sqrt(degrees / jax.random.chisquare(key, degrees, (len(noise), 1), noise.dtype))
