"""Draw expression values."""

import jax.numpy as jnp
from jaxtyping import Array

from omiczoo.models.mixl.gaussians import Parameters
from omiczoo.models.mixl.simulate import draw_latent, student_widths
from omiczoo.models.mixl.variant import Variant


def sample(key: Array, parameters: Parameters, genes: int, variant: Variant) -> tuple[Array, Array]:
    latent = draw_latent(key, parameters, genes, variant.background)
    values = latent.means + jnp.sum(latent.roots * latent.noise[:, None], axis=-1)
    if variant.background:
        tails = latent.noise * student_widths(latent.tail_key, latent.noise)
        values = jnp.where(latent.stray, variant.centre + variant.spread * tails, values)
    return values, latent.leaves
