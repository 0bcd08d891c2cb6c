"""An exact Gibbs step for a Chinese restaurant process that moves all items at once.

The process is a gamma process with its weights integrated out. We draw the weights back, but
only those above a threshold: of occupied clusters, and of a Poisson number of empty ones. These
clusters are *open*. An item in an open cluster, or alone in a closed one, then chooses
independently of all others between the open clusters and a closed cluster of its own. The few
items that share a closed cluster wait for another sweep. Nothing is truncated.

Arrays have a leading axis of independent restaurants: the contexts, or one for the genes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from omiczoo.inference.csimm.variates import Variates


class Opening(NamedTuple):
    weights: Float[Array, "rows slots"]  # 0 for a closed cluster
    alone: Float[Array, ""]  # the weight of a closed cluster of one's own
    fresh: Bool[Array, "rows slots"]  # empty clusters, whose parameters come from the prior
    movable: Bool[Array, "rows items"]
    full: Bool[Array, ""]  # more slots were needed


class Settled(NamedTuple):
    labels: Int[Array, "rows items"]
    sources: Int[Array, "rows slots"]  # the choice that each slot now stands for


def open_clusters(
    random: Variates,
    labels: Int[Array, "rows items"],
    present: Bool[Array, "#rows items"],
    slots: int,
    concentration: Float[Array, ""],
) -> Opening:
    present = jnp.broadcast_to(present, labels.shape)
    sizes = add_up(present.astype(jnp.int32), labels, slots)
    weights = add_up(random.exponential(labels.shape) * present, labels, slots)
    # The concentration has no finite mean, so the threshold rises to bound the empty clusters.
    threshold = jnp.maximum(1, jnp.log(8 * concentration / slots))
    is_open = weights > threshold

    # Empty clusters have intensity α exp(-w) / w, which is thinned from α exp(-w) / threshold.
    spare = jnp.arange(slots) >= first_spare(sizes > 0)[:, None]
    arrivals = jnp.cumsum(random.exponential(sizes.shape) * spare, -1)
    arrived = arrivals < concentration * jnp.exp(-threshold) / threshold
    new_weights = threshold + random.exponential(sizes.shape)
    fresh = spare & arrived & (random.uniform(sizes.shape) * new_weights < threshold)
    return Opening(
        weights=jnp.where(fresh, new_weights, weights * is_open),
        alone=-concentration * jnp.expm1(-threshold),
        fresh=fresh,
        movable=present & look_up(is_open | (sizes == 1), labels),
        full=arrived[:, -1].any(),
    )


def settle(
    choices: Int[Array, "rows items"], present: Bool[Array, "#rows items"], slots: int
) -> Settled:
    """Number the chosen clusters 0, 1, 2, ... A choice of `slots + item` is a new cluster."""
    rows, items = choices.shape
    options = jnp.broadcast_to(jnp.arange(slots + items, dtype=jnp.int32), (rows, slots + items))
    used = add_up(
        jnp.broadcast_to(present, choices.shape).astype(jnp.int32), choices, slots + items
    )
    numbers = jnp.cumsum(used > 0, -1, dtype=jnp.int32) - 1
    sources = add_up(options, jnp.where(used > 0, numbers, slots), slots)
    labels = jnp.clip(look_up(numbers, choices), 0, slots - 1)
    return Settled(labels, sources)


def first_spare(occupied: Bool[Array, "... slots"]) -> Int[Array, "..."]:
    """The slot after the last one in use."""
    return (occupied * jnp.arange(1, occupied.shape[-1] + 1, dtype=jnp.int32)).max(-1)


def add_up(values: Array, labels: Int[Array, "rows items"], slots: int) -> Array:
    """Sum (rows, items, ...) into (rows, slots, ...). Labels past the last slot are left out."""
    rows, rest = len(labels), values.shape[2:]
    places = jnp.where(labels < slots, _places(labels, slots), rows * slots).ravel()
    sums = jax.ops.segment_sum(values.reshape(labels.size, *rest), places, rows * slots)
    return sums.reshape(rows, slots, *rest)


def look_up(values: Array, labels: Int[Array, "rows items"]) -> Array:
    """Index (rows, slots, ...) to (rows, items, ...), the reverse of `add_up`."""
    rows, slots, *rest = values.shape
    places = _places(jnp.clip(labels, 0, slots - 1), slots)
    flat = values.reshape(rows * slots, *rest)
    return flat.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _places(labels: Int[Array, "rows items"], slots: int) -> Int[Array, "rows items"]:
    """Positions in a flat array. With two indices, XLA would first build an array of pairs."""
    return labels + slots * jnp.arange(len(labels), dtype=jnp.int32)[:, None]
