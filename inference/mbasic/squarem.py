"""SQUAREM (Varadhan and Roland, 2008), which speeds up any EM iteration.

From two iterations with first difference d and second difference v, it extrapolates to
x + 2ad + a²v, where a = |d| / |v|, and iterates once more from there.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

P = TypeVar("P")

PASSES = 3  # EM iterations in one accelerated step
FIRST_STEP_LIMIT = 2.0


def accelerate(
    update: Callable[[P], tuple[P, Array]],
    start: P,
    step_limit: Array,
    *,
    embed: Callable[[P], P],
    project: Callable[[P], P],
    leaves: Callable[[P], Any] = jax.tree.leaves,
) -> tuple[P, Array, Array]:
    """Return the new parameters, the next limit on a, and the objective at `start`.

    The extrapolation happens between `embed` and `project`, and its length depends on `leaves`.
    One that scores under the first iteration is dropped, so the objective never falls.
    """

    def norm(change: P) -> Array:
        return jnp.stack([jnp.sum(leaf**2) for leaf in leaves(change)]).sum()

    def extrapolate(first: P, second: P) -> tuple[P, Array]:
        origin, one, two = map(embed, (start, first, second))
        slope = jax.tree.map(jnp.subtract, one, origin)
        bend = jax.tree.map(lambda a, b, c: c - 2 * b + a, origin, one, two)
        length = jnp.clip(jnp.sqrt(norm(slope) / (norm(bend) + 1e-30)), 1, step_limit)
        moved = jax.tree.map(
            lambda x, d, v: x + 2 * length * d + length**2 * v, origin, slope, bend
        )
        return project(moved), length

    def visit(carry: tuple[Any, ...], index: Array) -> tuple[tuple[Any, ...], Array]:
        # One loop body serves all three passes, so the E-step is compiled once.
        earlier, current, _ = carry
        extrapolated, length = extrapolate(earlier, current)
        updated, objective = update(_choose(index == PASSES - 1, extrapolated, current))
        return (current, updated, length), objective

    (plain, landed, length), objectives = jax.lax.scan(
        visit, (start, start, step_limit), jnp.arange(PASSES)
    )
    accepted = objectives[-1] >= objectives[-2]
    longer = jnp.where(length < step_limit, step_limit, 3 * step_limit)
    step_limit = jnp.where(accepted, longer, jnp.maximum(length / 3, FIRST_STEP_LIMIT))
    return _choose(accepted, landed, plain), step_limit, objectives[0]


def as_weights(amounts: Array, before: Array) -> Array:
    """Normalise the last axis, so that a weight of zero stays there and no other gets there."""
    shares = amounts / jnp.maximum(amounts.sum(axis=-1, keepdims=True), 1e-30)
    return jnp.where(before > 0, jnp.maximum(shares, 1e-12), 0)


def _choose(condition: Array, yes: P, no: P) -> P:
    return jax.tree.map(partial(jnp.where, condition), yes, no)
