"""Draw genes' effects from the mixture."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from omiczoo.models.effects.density import Mixture


@jax.jit
def draw_effects(
    key: Array, mixture: Mixture, stratum: Int[Array, " genes"]
) -> Float[Array, "genes effects"]:
    """In units of each gene's σ."""
    (learned, size, _), (strata, _, scales) = mixture.covariances.shape, mixture.weights.shape
    choice_key, normal_key = jax.random.split(key)
    weights = jnp.c_[mixture.weights.reshape(strata, -1), mixture.null_weight]
    chosen = jax.random.categorical(choice_key, jnp.log(weights)[stratum])
    component, scale = jnp.divmod(chosen, scales)
    normal = jax.random.normal(normal_key, (len(stratum), size), weights.dtype)
    dense = jnp.einsum("kea,ga->gke", jnp.linalg.cholesky(mixture.covariances), normal)
    dense = dense[jnp.arange(len(stratum)), jnp.minimum(component, learned - 1)]
    single = jnp.r_[mixture.directions, jnp.zeros((1, size))][component - learned] * normal[:, :1]
    return jnp.sqrt(mixture.scales[scale, None]) * jnp.where(
        component[:, None] < learned, dense, single
    )
