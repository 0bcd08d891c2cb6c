"""The E-step, and what else is read off the data at fixed parameters."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from omiczoo.inference.mbasic.value.layout import Block, Data
from omiczoo.inference.mbasic.value.m_step import moments
from omiczoo.models.mbasic.cells import Cells, Design
from omiczoo.models.mbasic.emission import Emission, pool_replicates
from omiczoo.models.mbasic.value.density import Parameters, Spec
from omiczoo.models.mbasic.value.mixture import FLOOR, Likelihood, gradients

_OWN_ITERATIONS = 300


class Statistics(NamedTuple):
    log_likelihood: Array
    members: Float[Array, " groups"]
    counts: Float[Array, "clusters conditions states"]
    emitted: Any  # a histogram over the table, or each component's weight and moments


class Units(NamedTuple):
    """What the model says of each unit."""

    log_likelihood: Float[Any, " units"]
    log_membership: Float[Any, "clusters+1 units"]  # the singletons come last
    states: Float[Any, "conditions states units"]
    signal: Float[Any, "conditions units"]  # the top state's probability from its own cells alone


class _Posterior(NamedTuple):
    likelihood: Likelihood
    log_likelihood: Float[Array, " units"]
    log_membership: Float[Array, "groups units"]
    counts: Float[Array, "groups conditions states"]
    states: Float[Array, "conditions states units"]


def expect(
    spec: Spec, data: Data, parameters: Parameters, emitting: bool
) -> tuple[Statistics, Array | None]:
    """Sum the statistics over all units, and update any free singletons' own probabilities."""
    emission, table = spec.emission, _log_table(spec.emission, data, parameters)

    def visit(block: Block, weight: Array, own: Array | None) -> tuple[Statistics, Array | None]:
        post = _posterior(spec, data, table, parameters._replace(own=own), block, weight)
        emitted = None
        if emitting:
            emitted = _emitted(emission, data, parameters, block, post.states[data.condition])
        members = jnp.exp(post.log_membership) @ weight
        counts = post.counts[: len(parameters.profiles)]
        statistics = Statistics(post.log_likelihood @ weight, members, counts, emitted)
        return statistics, None if own is None else _update_own(own, post.likelihood, block)

    return data.rows.scan(visit, parameters.own)


def component_weights(
    emission: Emission, parameters: Parameters, cells: Cells, by_state: Array
) -> Array:
    """Divide each state's weight among its components. Missing cells get none."""
    weights = jnp.where(cells.present[:, None], by_state, 0)
    if not emission.mixed:
        return weights
    components = emission.log_components(parameters.theta, parameters.shares, cells)
    within = jnp.exp(components - emission.log_states(components)[:, emission.state_of])
    return weights[:, emission.state_of] * within


def normalise(counts: Array, otherwise: Array, axis: int = -1) -> Array:
    """The probabilities that maximise Σ counts × log p, with none under the floor."""
    total = counts.sum(axis, keepdims=True)
    shares = counts / jnp.where(total > 1e-30, total, 1)
    low = shares < FLOOR
    room = 1 - FLOOR * low.sum(axis, keepdims=True, dtype=counts.dtype)
    rest = jnp.maximum(jnp.where(low, 0, shares).sum(axis, keepdims=True), FLOOR)
    return jnp.where(total > 1e-30, jnp.where(low, FLOOR, shares * room / rest), otherwise)


@partial(jax.jit, static_argnums=0)
def describe(spec: Spec, data: Data, parameters: Parameters) -> Units:
    """Return blocked arrays, for `data.rows.join`. The two large ones are in float32."""
    table, clusters = _log_table(spec.emission, data, parameters), len(parameters.profiles)

    def visit(block: Block, weight: Array, own: Array | None) -> tuple[None, Units]:
        post = _posterior(spec, data, table, parameters._replace(own=own), block, weight)
        alone = jax.nn.logsumexp(post.log_membership[clusters:], axis=0, keepdims=True)
        membership = jnp.concatenate([post.log_membership[:clusters], alone])
        signal = post.likelihood[:, -1] / post.likelihood.sum(axis=1)
        signal = jnp.where(block.measured, signal, jnp.nan)
        states = jnp.minimum(post.states, 1)
        return None, Units(post.log_likelihood, membership, *map(jnp.float32, (states, signal)))

    return data.rows.scan(visit, parameters.own)[1]


@partial(jax.jit, static_argnums=0)
def log_states_by_sample(
    emission: Emission, parameters: Parameters, design: Design, raw: Cells
) -> Float[Array, "samples states units"]:
    """Each state's log-likelihood from one sample alone, and NaN where it has no value."""
    cells = emission.transform(raw, design)
    return jnp.where(cells.present[:, None], _log_states(emission, parameters, cells), jnp.nan)


@partial(jax.jit, static_argnums=0)
def pointwise(spec: Spec, data: Data, draws: Parameters) -> Float[Array, "blocks draws units"]:
    """Each unit's log-likelihood under each of a stack of parameters."""

    def one(parameters: Parameters) -> Array:
        return describe(spec, data, parameters).log_likelihood

    return jax.lax.map(one, draws).swapaxes(0, 1)


@partial(jax.jit, static_argnums=0)
def fit_free_singletons(
    spec: Spec, data: Data, parameters: Parameters
) -> Float[Array, "blocks states units"]:
    """Each unit's p_i, were it a free singleton. It depends on no other unit and no cluster."""
    table = _log_table(spec.emission, data, parameters)

    def one(block: Block) -> Array:
        likelihood, _ = _likelihood(spec.emission, data, table, parameters, block)
        even = jnp.full_like(likelihood[0], 1 / spec.emission.states)
        return jax.lax.fori_loop(
            0, _OWN_ITERATIONS, lambda _, own: _update_own(own, likelihood, block), even
        )

    return data.rows.map(one)


def _log_states(emission: Emission, parameters: Parameters, cells: Cells) -> Array:
    return emission.log_states(emission.log_components(parameters.theta, parameters.shares, cells))


def _log_table(emission: Emission, data: Data, parameters: Parameters) -> Array | None:
    return None if data.table is None else _log_states(emission, parameters, data.table)


def _likelihood(
    emission: Emission, data: Data, table: Array | None, parameters: Parameters, block: Block
) -> tuple[Likelihood, Array]:
    if block.cells is None:
        assert table is not None
        states = jnp.take_along_axis(table, block.codes[:, None], -1, mode="promise_in_bounds")
    else:
        states = _log_states(emission, parameters, block.cells)
    return pool_replicates(states, data.condition, len(block.measured))


def _posterior(
    spec: Spec, data: Data, table: Array | None, parameters: Parameters, block: Block, weight: Array
) -> _Posterior:
    likelihood, scale = _likelihood(spec.emission, data, table, parameters, block)
    joint = spec.log_joint(parameters, likelihood, data.sweep.at_once)
    total = jax.nn.logsumexp(joint, axis=0)
    responsibilities = jnp.exp(joint - total) * weight
    profiles = spec.group_profiles(parameters.profiles)
    # Leaving missing cells out of the counts is as exact as imputing them, and converges sooner.
    by_group, by_unit = gradients(
        profiles, likelihood, responsibilities[: len(profiles)], block.measured, data.sweep.at_once
    )
    states = by_unit * likelihood
    if parameters.own is not None:
        states += responsibilities[-1] * _states_alone(parameters.own, likelihood)
    log_likelihood = total + scale + block.log_base
    return _Posterior(likelihood, log_likelihood, joint - total, by_group * profiles, states)


def _emitted(
    emission: Emission, data: Data, parameters: Parameters, block: Block, by_state: Array
) -> Any:
    if block.cells is not None:
        weights = component_weights(emission, parameters, block.cells, by_state)
        return weights.sum(axis=-1), moments(emission, parameters.theta, block.cells, weights)
    empty = jnp.zeros((emission.states, data.table.value.shape[1]), by_state.dtype)

    def histogram(codes: Array, weights: Array) -> Array:
        return empty.at[:, codes].add(weights, mode="promise_in_bounds")

    return jax.vmap(histogram)(block.codes, by_state)


def _states_alone(own: Array, likelihood: Likelihood) -> Array:
    joint = own * likelihood
    return joint / joint.sum(axis=1, keepdims=True)


def _update_own(own: Array, likelihood: Likelihood, block: Block) -> Array:
    counts = jnp.where(block.measured[:, None], _states_alone(own, likelihood), 0).sum(axis=0)
    return normalise(counts, own, axis=0)
