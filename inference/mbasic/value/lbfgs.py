"""The M-step of any other family, by Optax on each sample's histogram."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from omiczoo.inference.mbasic.value.m_step import TINY, Theta, Weights
from omiczoo.models.mbasic.families import Family

_STEPS = 4


def maximise(
    family: Family, theta: Theta, arguments: Any, weights: Weights, limits: Array
) -> Theta:
    # Each location may move only halfway to its neighbours, so that states keep their order.
    middle = (theta[0, :, 1:] + theta[0, :, :-1]) / 2
    box = limits[0].at[0, :, 1:].max(middle), limits[1].at[0, :, :-1].min(middle)
    arguments = [jnp.broadcast_to(argument, weights.shape) for argument in arguments]
    over_components = jax.vmap(partial(_lbfgs, family), (1, 0, 0, 1), 1)
    return jax.vmap(over_components, (1, 0, 0, 1), 1)(theta, arguments, weights, box)


def _lbfgs(family: Family, theta: Array, arguments: Any, weights: Array, box: Any) -> Array:
    """A few steps of L-BFGS for one component of one sample. None lowers the likelihood."""
    weights = weights / jnp.maximum(weights.sum(), TINY)
    # In units of the Fisher information, a plain gradient step has about the right length.
    scores = jax.jacfwd(family.log_kernel)(theta, *arguments)
    unit = jax.lax.rsqrt(weights @ jnp.nan_to_num(scores) ** 2 + 1e-8)

    def moved(change: Array) -> Array:
        # Unlike `clip`, this keeps the whole gradient on the box's edge.
        free = theta + unit * change
        return jnp.where(free < box[0], box[0], jnp.where(free > box[1], box[1], free))

    def loss(change: Array) -> Array:
        return -weights @ family.log_kernel(moved(change), *arguments)

    # Without `atol`, a component that has converged would keep all the others backtracking.
    search = optax.scale_by_backtracking_linesearch(
        4, decrease_factor=0.3, increase_factor=1e3, atol=1e-9
    )
    optimiser = optax.lbfgs(memory_size=_STEPS, linesearch=search)

    def step(_: int, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        change, state = carry
        value, slope = jax.value_and_grad(loss)(change)
        at = theta + unit * change
        blocked = jnp.where(slope > 0, at <= box[0], at >= box[1])
        slope = jnp.where(blocked, 0, slope)
        update, state = optimiser.update(
            slope, state, change, value=value, grad=slope, value_fn=loss
        )
        improved = optax.tree.get(state, "value") < value
        return jnp.where(improved, optax.apply_updates(change, update), change), state

    zero = jnp.zeros_like(theta)
    return moved(jax.lax.fori_loop(0, _STEPS, step, (zero, optimiser.init(zero)))[0])
