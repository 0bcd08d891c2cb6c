"""The uniform prior on a simplex."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array


def uniform_simplex(name: str, *shape: int) -> Array:
    return numpyro.sample(name, _FlatDirichlet(jnp.ones(shape)).to_event(len(shape) - 1))


class _FlatDirichlet(dist.Dirichlet):
    """Draws by exponentials, since the gamma sampler takes seconds to compile."""

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        amounts = jax.random.exponential(key, self.shape(sample_shape))
        return amounts / amounts.sum(axis=-1, keepdims=True)
