"""Random-walk Metropolis, for the hyperparameters of both forms."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from omiczoo.inference.csimm.variates import Variates


def walk(
    random: Variates, log_target: Callable[[Array], Array], start: Array, scale: Array, steps: int
) -> Array:
    """Random-walk Metropolis on the logs of independent positive values."""

    def step(values: Array, deviates: tuple[Array, Array]) -> tuple[Array, None]:
        jump, exponential = deviates
        proposed = values * jnp.exp(scale * jump)
        new, old = jax.vmap(log_target)(jnp.stack([proposed, values]))
        return jnp.where(-exponential < new - old + scale * jump, proposed, values), None

    shape = (steps, *start.shape)
    return jax.lax.scan(step, start, (random.logistic(shape), random.exponential(shape)))[0]
