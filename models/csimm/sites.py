"""What the NumPyro programs of both forms share."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array


def sample_array(name: str, distribution: dist.Distribution, *shape: int) -> Array:
    return jnp.asarray(numpyro.sample(name, distribution.expand(shape).to_event(len(shape))))
