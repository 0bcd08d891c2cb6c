"""Categorical draws among global clusters, each a combination of local ones."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from omiczoo.inference.csimm.categorical import GROUP, pick

_LAYER = 128
_UNROLL = 4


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
