"""Draw latent profiles, whose z-scores are the patterns."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from omiczoo.models.mixl.gaussians import Parameters
from omiczoo.models.mixl.simulate import draw_latent, student_widths
from omiczoo.models.mixl.variant import Variant


def sample(key: Array, parameters: Parameters, genes: int, variant: Variant) -> tuple[Array, Array]:
    latent = draw_latent(key, parameters, genes, variant.background)
    # The first condition has no noise.
    deviations = jnp.sum(latent.roots[:, :, 1:] * latent.noise[:, None, 1:], axis=-1)
    deviations *= student_widths(jax.random.fold_in(key, 3), latent.noise)
    return jnp.where(latent.stray, latent.noise, latent.means + deviations), latent.leaves
