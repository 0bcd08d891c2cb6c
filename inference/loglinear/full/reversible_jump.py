"""Reversible jumps that switch one term on or off.

A term is chosen by how well the surrogate likes the switch (Zanella 2020). Its coefficients come
from the surrogate's posterior, and the other coefficients slide along their regression on them: a
shear, whose Jacobian is 1. The exact posterior then accepts or refuses.

Each switch changes the swept matrix by rank one for each coefficient. Those changes are queued and
applied in one product, so a jump never touches the whole matrix.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from omiczoo.inference.loglinear.full.surrogate import Surrogate
from omiczoo.models.loglinear.full.density import Counts, Parameters, Prior, log_joint

_QUEUE = 32  # rank-one changes to a product
_FLOOR = 0.02  # keeps every switch in reach where the surrogate is wrong

Vector = Float[Array, " coefficient"]


class _Model(NamedTuple):
    """What a jump changes, and a refusal restores."""

    coefficients: Vector
    active: Bool[Array, " coefficient"]
    diagonal: Vector
    linear: Vector
    scales: Float[Array, " slot"]  # of the queued changes; zero in a slot that is free or refused


class _Chain(NamedTuple):
    model: _Model
    weights: Float[Array, " term"]
    log_density: Float[Array, ""]
    accepted: Int[Array, ""]


def jump(
    key: Array,
    prior: Prior,
    counts: Counts,
    parameters: Parameters,
    surrogate: Surrogate,
    jumps: int,
) -> tuple[Parameters, Surrogate, Float[Array, ""]]:
    """Propose about `jumps` switches. Returns the new state and the share accepted."""
    terms, dtype = prior.terms, surrogate.linear.dtype
    width = int(terms.widths.max())
    batch = max(1, min(jumps, _QUEUE // width))
    rounds = -(-jumps // batch)
    uniform_key, normal_key = jax.random.split(key)
    uniforms = jax.random.uniform(uniform_key, (rounds, batch, 2), dtype)
    normals = jax.random.normal(normal_key, (rounds, batch, width), dtype)
    free = jnp.zeros(batch * width, dtype)

    def run_round(carry: tuple[_Chain, Array], noise: tuple[Array, Array]) -> tuple[tuple, None]:
        chain, matrix = carry
        propose = partial(_propose, prior, counts, matrix, surrogate.unit)
        queue = jnp.zeros((len(free), len(matrix)), dtype)
        slots = width * jnp.arange(batch)
        (chain, queue), _ = jax.lax.scan(propose, (chain, queue), (slots, *noise))
        # This leaves the diagonal stale, and the model carries the true one.
        matrix -= (queue.T * chain.model.scales) @ queue
        return (chain._replace(model=chain.model._replace(scales=free)), matrix), None

    active, diagonal = parameters.included[terms.owners], jnp.diag(surrogate.matrix)
    model = _Model(parameters.coefficients, active, diagonal, surrogate.linear, free)
    start = _evaluate(prior, counts, surrogate.unit, model, jnp.int32(0))
    (end, matrix), _ = jax.lax.scan(run_round, (start, surrogate.matrix), (uniforms, normals))
    matrix = jnp.where(jnp.eye(len(matrix), dtype=bool), end.model.diagonal, matrix)
    return (
        Parameters(end.model.coefficients, end.model.active[terms.starts]),
        surrogate._replace(matrix=matrix, linear=end.model.linear),
        end.accepted.astype(dtype) / (rounds * batch),
    )


def _evaluate(prior: Prior, counts: Counts, unit: Array, model: _Model, accepted: Array) -> _Chain:
    terms = prior.terms
    included = model.active if terms.design.binary else model.active[terms.starts]
    # The surrogate's log-odds of switching each coefficient alone. Their sum stands for a term's.
    slab = unit**2 * prior.precision
    occam = jnp.abs(model.diagonal) * jnp.where(model.active, slab, 1 / slab)
    log_odds = terms.totals(model.linear**2 / model.diagonal - jnp.log(occam)) / 2
    weights = jnp.where(prior.movable(included), jnp.clip(jnp.exp(log_odds), _FLOOR, 1), 0)
    log_density = log_joint(prior, Parameters(model.coefficients, included), counts)
    return _Chain(model, weights, log_density, accepted)


def _propose(
    prior: Prior,
    counts: Counts,
    matrix: Array,
    unit: Array,
    carry: tuple[_Chain, Array],
    noise: tuple[Array, Array, Array],
) -> tuple[tuple[_Chain, Array], None]:
    (chain, queue), (slot, (pick, threshold), normals) = carry, noise
    cumulative = jnp.cumsum(chain.weights)
    term = jnp.sum(cumulative[:-1] <= pick * cumulative[-1])
    start, width = jnp.asarray(prior.terms.starts)[term], jnp.asarray(prior.terms.widths)[term]
    leaving = chain.model.active[start]

    def switch(step: Array | int, state: tuple[_Model, Array, Array]) -> tuple:
        model, queue, log_ratio = state
        # Coefficients leave in the reverse of the order in which they enter.
        index = start + jnp.where(leaving, width - 1 - step, step)
        model, queue, change = _switch(
            matrix, unit, model, queue, index, slot + step, normals[step]
        )
        return model, queue, log_ratio + change

    state = (chain.model, queue, jnp.zeros_like(unit))
    model, queue, log_ratio = (
        switch(0, state) if len(normals) == 1 else jax.lax.fori_loop(0, width, switch, state)
    )
    proposal = _evaluate(prior, counts, unit, model, chain.accepted + 1)
    forward = chain.weights[term] / cumulative[-1]
    backward = proposal.weights[term] / proposal.weights.sum()
    log_ratio += proposal.log_density - chain.log_density + jnp.log(backward / forward)
    accept = (jnp.log(threshold) < log_ratio) & (forward > 0)
    return (jax.tree.map(partial(jnp.where, accept), proposal, chain), queue), None


def _switch(
    matrix: Array,
    unit: Array,
    model: _Model,
    queue: Float[Array, "slot coefficient"],
    index: Array,
    slot: Array,
    normal: Array,
) -> tuple[_Model, Array, Float[Array, ""]]:
    """Bring one coefficient in or take it out. Also returns the log proposal ratio."""
    here = jnp.arange(len(matrix)) == index
    leaving, pivot, linear = model.active[index], model.diagonal[index], model.linear[index]
    column = matrix[index] - (model.scales * queue[:, index]) @ queue
    mean = jnp.where(leaving, linear, linear / pivot)
    variance = jnp.where(leaving, -pivot, 1 / pivot)
    value = jnp.where(leaving, model.coefficients[index] / unit, mean + jnp.sqrt(variance) * normal)
    log_proposal = -((value - mean) ** 2 / variance + jnp.log(2 * jnp.pi * variance * unit**2)) / 2
    slide = unit * value * jnp.where(leaving, 1 / pivot, 1) * jnp.where(model.active, column, 0)
    own = jnp.where(leaving, 0, unit * value)
    change = jnp.where(here, jnp.where(leaving, pivot + 1, pivot - 1), column)
    switched = _Model(
        coefficients=jnp.where(here, own, model.coefficients - slide),
        active=model.active ^ here,
        diagonal=jnp.where(here, -1 / pivot, model.diagonal - column**2 / pivot),
        linear=model.linear - change * linear / pivot,
        scales=jnp.where(jnp.arange(len(queue)) == slot, 1 / pivot, model.scales),
    )
    queue = jax.lax.dynamic_update_index_in_dim(queue, change, slot, 0)
    return switched, queue, jnp.where(leaving, log_proposal, -log_proposal)
