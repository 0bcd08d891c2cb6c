"""Categorical draws for many items, arranged for a CPU's cache and vector units.

Items lie along the last axis. Likelihoods are shifted in the run's precision and then rounded to
single precision, which moves a probability by about one part in ten million.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

BLOCK = 128  # items at a time, so that their table of likelihoods stays in cache
GROUP = 16  # local capacities are multiples of this
_LAYER = 128
_UNROLL = 4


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


class Combinations(NamedTuple):
    """Combinations of one slot from each row of a table, in layers. The open ones come first."""

    labels: Int[Array, "rows layers layer"]
    weights: Float[Array, "layers layer"]
    slots: Int[Array, " options"]  # where each came from
    depth: Int[Array, ""]  # the layers that have any weight


def list_combinations(
    labels: Int[Array, "rows slots"], weights: Float[Array, " slots"]
) -> Combinations:
    count, width = len(weights), min(_LAYER, GROUP * max(1, len(weights) // (16 * GROUP)))
    size = count + -count % (width * _UNROLL)
    places = jnp.cumsum(weights > 0, dtype=jnp.int32)
    slots = jnp.full(size, count, jnp.int32).at[jnp.where(weights > 0, places - 1, size)]
    order = slots.set(jnp.arange(count, dtype=jnp.int32), mode="drop")
    return Combinations(
        labels.at[:, order].get(mode="clip").reshape(len(labels), -1, width),
        weights.at[order].get(mode="fill", fill_value=0).reshape(-1, width),
        order,
        -(-places[-1] // width),
    )


def pick_combination(
    table: Float[Array, "rows slots items"],
    combinations: Combinations,
    uniforms: Float[Array, "3 items"],
) -> tuple[Int[Array, " items"], Float[Array, " items"]]:
    """Draw a combination for each item (-1 if nothing has weight), and return the totals too.

    A score is a product of one entry from each row, so it needs no exponential. Only the sums
    down through the layers are stored: a column is drawn from those, and then a layer.
    """
    rows, slots, items = table.shape
    flat, weights = table.reshape(-1, items), combinations.weights.astype(table.dtype)
    places = combinations.labels + slots * jnp.arange(rows, dtype=jnp.int32)[:, None, None]
    unroll, width = _UNROLL if rows <= 8 else 1, weights.shape[1]

    def add(step: Array, totals: Array) -> Array:
        for layer in (step * unroll + offset for offset in range(unroll)):
            score = weights[layer][:, None]
            for place in places[:, layer]:
                score *= flat.at[place].get(mode="promise_in_bounds")
            totals += score
        return totals

    zero = jnp.int32(0)
    totals = jax.lax.fori_loop(
        zero, -(-combinations.depth // unroll), add, jnp.zeros((width, items), table.dtype)
    )
    (column,), (total,) = pick(totals[None], jnp.ones((1, width)), uniforms[:2, None])
    item = jnp.arange(items, dtype=jnp.int32)

    def seek(layer: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        left, choice = carry
        score = weights[layer, column]
        for place in places[:, layer]:
            score *= flat.at[place[column], item].get(mode="promise_in_bounds")
        return left - score, jnp.where((left > 0) & (score > 0), layer * width + column, choice)

    target = uniforms[2].astype(table.dtype) * totals[column, item]
    choice = jax.lax.fori_loop(
        zero, combinations.depth, seek, (target, jnp.full(items, -1, jnp.int32))
    )[1]
    return jnp.where(choice < 0, -1, combinations.slots[choice]), total
