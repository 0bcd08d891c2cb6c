"""Neighbourhoods of genes, which tell a sampler what to try moving as one."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from omiczoo.inference.csimm.variates import Variates

NEAREST = 40  # the largest group that moves as one
BATCH = 16  # groups that a CPU scores at once
_ROWS = 512  # whose distances to all genes are held at once


def nearest_genes(
    values: Float[np.ndarray, "genes axes"],
    rows: Int[np.ndarray, " rows"],
    count: int = NEAREST,
    *,
    euclidean: bool = False,
) -> Int[np.ndarray, "rows count"]:
    """Each of the `rows` itself, and then the genes nearest to it, by default by inner product."""
    values, count, found = np.asarray(values, np.float32), min(count, len(values)), []
    lengths = euclidean * (values**2).sum(1) / 2
    for block in np.array_split(rows, len(rows) // _ROWS + 1):
        distances = lengths - values[block] @ values.T
        distances[np.arange(len(block)), block] = -np.inf
        best = np.argpartition(distances, count - 1, 1)[:, :count]
        found.append(np.take_along_axis(best, np.take_along_axis(distances, best, 1).argsort(1), 1))
    return np.concatenate(found).astype(np.int32)


def find_groups(
    labels: Int[Array, " genes"],
    near: Int[Array, "tries nearest"],
    uniforms: Float[Array, " tries"],
) -> tuple[Int[Array, " tries"], Bool[Array, "tries nearest"], Int[Array, "tries nearest"]]:
    """Cut each neighbourhood to a random size. Its group is the part in its first gene's cluster.

    Returns that cluster, the members, and the clusters of the other parts (with −1 as padding).
    The group must not join those, or the same neighbourhood would not find it to move it back.
    """
    nearest = near.shape[1]
    inside = jnp.arange(1, nearest + 1) <= 2 * ((nearest + 1) / 2) ** uniforms[:, None]
    homes = rows_of(labels, near)
    members = inside & (homes == homes[:, :1])
    return homes[:, 0], members, jnp.where(inside & ~members, homes, -1)


def close(logs: Float[Array, "slots tries"], others: Int[Array, "tries nearest"]) -> Array:
    """Rule out the clusters that hold the other parts of each neighbourhood."""
    places = others, jnp.arange(len(others))[:, None]
    return logs.at[places].set(-jnp.inf, mode="drop", wrap_negative_indices=False)


def rows_of(array: Array, places: Array) -> Array:
    """Index with no check of the bounds, which would stop the loop from being vectorised."""
    return array.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def draw_anchors(
    random: Variates, drawn: Int[Array, "... drawn"], places: Float[Array, "... drawn coordinates"]
) -> Int[Array, "2 ..."]:
    """Pair the first of those drawn with the nearest of a random number of the others."""
    distances = ((places[..., 1:, :] - places[..., :1, :]) ** 2).sum(-1)
    count = drawn.shape[-1]
    looked_at = jnp.arange(1, count) < count ** random.uniform((*drawn.shape[:-1], 1))
    distances = jnp.where(looked_at & (drawn[..., 1:] != drawn[..., :1]), distances, jnp.inf)
    nearest = jnp.take_along_axis(drawn[..., 1:], distances.argmin(-1, keepdims=True), -1)
    return jnp.stack([drawn[..., 0], nearest[..., 0]])
