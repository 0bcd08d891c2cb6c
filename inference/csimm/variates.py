"""Random numbers for one sweep, dealt from a single call of the generator.

Each call of JAX's generator takes a quarter of a second to compile, and its gamma sampler two.
A sweep has dozens of draws, so it makes all its bits at once and transforms slices of them.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.scipy.special import erfinv, logit
from jaxtyping import Array, Float, Int

T = TypeVar("T")
Shape = tuple[int, ...]

# A try fails under 5% of the time, so eight fail together more rarely than 32 bits can tell.
_GAMMA_TRIES = 8
_LOG_RANGE = 60.0  # keeps a gamma draw and its inverse finite in float32


class Variates:
    """Deals each bit once, at trace time. So never draw inside the body of a loop."""

    def __init__(self, bits: Array | None, dtype: Any) -> None:
        self._bits, self.dtype, self.used = bits, jnp.dtype(dtype), 0

    def uniform(self, shape: Shape = ()) -> Float[Array, "..."]:
        """Uniform on the open interval (0, 1)."""
        start, self.used = self.used, self.used + math.prod(shape)
        if self._bits is None:
            return jnp.zeros(shape, self.dtype)
        kept = min(32, jnp.finfo(self.dtype).nmant)
        bits = self._bits[start : self.used].reshape(shape) >> (32 - kept)
        return (bits.astype(self.dtype) + 0.5) * 2.0**-kept

    def integers(self, limit: Array | int, shape: Shape = ()) -> Int[Array, "..."]:
        return jnp.minimum((self.uniform(shape) * limit).astype(jnp.int32), limit - 1)

    def exponential(self, shape: Shape = ()) -> Float[Array, "..."]:
        return -jnp.log(self.uniform(shape))

    def logistic(self, shape: Shape = ()) -> Float[Array, "..."]:
        return logit(self.uniform(shape))

    def normal(self, shape: Shape = ()) -> Float[Array, "..."]:
        return math.sqrt(2) * erfinv(2 * self.uniform(shape) - 1)

    def gamma(self, shape: Array, rate: Array | float = 1.0) -> Float[Array, "..."]:
        """Gamma(shape, rate) by Marsaglia and Tsang's (2000) method, from Gamma(shape + 1)."""
        tries = (_GAMMA_TRIES, *shape.shape)
        offset = shape + 2 / 3

        def attempt(kept: Array, deviates: tuple[Array, Array]) -> tuple[Array, None]:
            normal, exponential = deviates
            cube = (1 + normal / jnp.sqrt(9 * offset)) ** 3
            bound = normal**2 / 2 + offset * (1 - cube + jnp.log(cube))
            return jnp.where((cube > 0) & (-exponential < bound), cube, kept), None

        deviates = self.normal(tries), self.exponential(tries)
        cube = jax.lax.scan(attempt, jnp.ones_like(offset), deviates)[0]
        logs = jnp.log(offset * cube / rate) - self.exponential(shape.shape) / shape
        return jnp.exp(jnp.clip(logs, -_LOG_RANGE, _LOG_RANGE))


def with_variates(key: Array, dtype: Any, work: Callable[[Variates], T]) -> T:
    """Call `work` with as many bits as a dry run shows that it needs."""
    counter = Variates(None, dtype)
    jax.eval_shape(lambda: work(counter))
    # `jax.random.bits` runs the same Threefry generator, but throws half of its output away.
    state = jnp.zeros(4, jnp.uint32).at[:2].set(jax.random.key_data(key)[:2])
    threefry = jax.lax.RandomAlgorithm.RNG_THREE_FRY
    _, bits = jax.lax.rng_bit_generator(state, (counter.used,), jnp.uint32, threefry)
    return work(Variates(bits, dtype))
