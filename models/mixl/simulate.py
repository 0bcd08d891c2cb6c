"""Draw genes from a MIX_L mixture."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from omiczoo.models.mixl.density import Parameters


def sample(
    key: Array, parameters: Parameters, genes: int
) -> tuple[Float[Array, "genes conditions"], Int[Array, " genes"]]:
    """Draw genes, and the leaf that each came from."""
    weights, means, whitening, variances = map(jnp.asarray, parameters)
    leaf_key, noise_key = jax.random.split(key)
    leaves = jax.random.choice(leaf_key, len(weights), (genes,), p=weights)
    noise = jax.random.normal(noise_key, (genes, 1, means.shape[1]), means.dtype)
    root = jnp.linalg.inv(whitening) * jnp.sqrt(variances)[:, None, :]
    return means[leaves] + jnp.sum(root[leaves] * noise, axis=-1), leaves
