"""The density of a gene's pattern under one draw, with its module and its ρ summed out."""

from functools import partial

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int

from omiczoo.models.csimm.normal import LOG_TWO_PI
from omiczoo.models.csimm.pattern.density import Patterns, pseudocounts


@partial(jax.jit, static_argnames="leave_out")
def predict(
    patterns: Patterns,
    labels: Int[Array, "draws fitted"],
    means: Float[Array, "draws slots axes"],
    concentrations: Float[Array, " draws"],
    traits: Float[Array, "fitted traits"],
    leave_out: bool,
) -> tuple[Float[Array, "draws genes"], Float[Array, "draws genes traits"]]:
    """Each gene's log-density under each draw, and the expected `traits` of its partner.

    The density is the model's own. The partner is found under the power κ, as in the fit. With
    `leave_out` the genes are the fitted ones, and each is first taken out of its module's size.
    """
    (genes, axes), slots = patterns.values.shape, means.shape[1]
    numbers, squares = jnp.arange(slots), (patterns.values**2).sum(1, keepdims=True)
    options = (patterns.correlations[:, None] * (numbers > 0))[:, None]
    noise, seen = 1 - options**2, axes - patterns.gaps[:, None]

    def one(draw: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        labels, means, concentration = draw
        hidden = jax.ops.segment_sum(
            (patterns.gap_directions @ means.T) ** 2, patterns.gap_genes, genes
        )
        lengths = (means**2).sum(1) - hidden
        distances = squares - 2 * options * (patterns.values @ means.T) + options**2 * lengths
        logs = -(distances / noise + seen * (LOG_TWO_PI + jnp.log(noise))) / 2
        logs = jnp.where(patterns.flat[:, None] & (numbers > 0), -jnp.inf, logs)
        sizes = jnp.zeros(slots, means.dtype).at[labels].add(1)
        weights = sizes + pseudocounts(slots, concentration)
        if leave_out:
            weights -= labels[:, None] == numbers
        weights /= len(options) * weights.sum(-1, keepdims=True)
        joining = jax.nn.softmax(patterns.power * logs + jnp.log(weights), (0, 2)).sum(0)
        shares = jax.ops.segment_sum(traits, labels, slots) / jnp.maximum(sizes, 1)[:, None]
        return logsumexp(logs + jnp.log(weights), (0, 2)), (joining @ shares).astype(jnp.float32)

    return jax.lax.map(one, (labels, means.astype(squares.dtype), concentrations))
