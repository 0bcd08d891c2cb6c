"""Categorical draws for many items, arranged for a CPU's cache and vector units.

Items lie along the last axis. Likelihoods are shifted in the run's precision and then rounded to
single precision, which moves a probability by about one part in ten million.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

BLOCK = 128  # items at a time, so that their table of likelihoods stays in cache
GROUP = 16  # local capacities are multiples of this


def map_blocks(
    work: Callable[..., tuple[Array, ...]], arrays: tuple[Array, ...], count: Array | int, size: int
) -> tuple[Array, ...]:
    """Apply `work` to the first `count` rows, `size` at a time. Later rows may be left as 0.

    The arrays have a row for each item, and what `work` returns has the items on its last axis.
    """
    rows = len(arrays[0])
    size = min(rows, size)

    @jax.jit  # so that finding the shapes does not trace it a second time
    def block(start: Array) -> tuple[Array, ...]:
        return work(*(jax.lax.dynamic_slice_in_dim(array, start, size) for array in arrays))

    def step(index: Array, results: list[Array]) -> list[Array]:
        # A last, partial block slides back, and repeats a few rows with the same outcome.
        parts = zip(results, block(index * size), strict=True)
        return [jax.lax.dynamic_update_slice_in_dim(*pair, index * size, -1) for pair in parts]

    empty = [jnp.zeros((*x.shape[:-1], rows), x.dtype) for x in block.eval_shape(jnp.int32(0))]
    return tuple(jax.lax.fori_loop(jnp.int32(0), jnp.int32(-(-count // size)), step, empty))


def pick(
    table: Float[Array, "rows slots items"],
    weights: Float[Array, "rows slots"],
    uniforms: Float[Array, "2 rows items"],
) -> tuple[Int[Array, "rows items"], Float[Array, "rows items"]]:
    """Draw a slot for each item in proportion to table × weights, and return the totals too.

    A group of slots is drawn first, which takes one matrix product, and then a slot within it.
    """
    rows, _, items = table.shape
    weights = weights.astype(table.dtype).reshape(rows, -1, GROUP)
    table = table.reshape(rows, -1, GROUP, items)
    running = accumulate(jnp.einsum("rgs,rgsi->rgi", weights, table))
    group = invert(running, uniforms[0])
    # Selects vectorise, and so beat a gather although they read every group.
    within = table[:, 0] * weights[:, 0, :, None]
    for index in range(1, table.shape[1]):
        within = jnp.where(
            group[:, None] == index, table[:, index] * weights[:, index, :, None], within
        )
    slot = invert(accumulate(within), uniforms[1])
    return group * GROUP + slot, running[:, -1]


def accumulate(terms: Float[Array, "... options items"]) -> Float[Array, "... options items"]:
    """Running totals over the options. On a CPU a product is five times as fast as `cumsum`."""
    *batch, options, _ = terms.shape
    # Unless the matrix is repeated for each batch, XLA transposes the terms.
    return np.broadcast_to(np.tri(options, dtype=terms.dtype), (*batch, options, options)) @ terms


def invert(
    running: Float[Array, "... options items"], uniforms: Float[Array, "... items"]
) -> Int[Array, "... items"]:
    """Draw an option for each item from its running totals."""
    target = uniforms.astype(running.dtype) * running[..., -1, :]
    return (running[..., :-1, :] < target[..., None, :]).sum(-2, dtype=jnp.int32)
