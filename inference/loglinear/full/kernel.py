"""Stochastic search variable selection (SSVS; George and McCulloch 1993) for log-linear terms.

The target is the posterior of Dahinden et al. (2006), p(β, γ | n) ∝ p(n | β) p(β | γ) p(γ). A sweep
makes reversible jumps (Green 1995), each of which switches one γ_a, and then one Hamiltonian Monte
Carlo move of the included β, by leapfrog steps with a mass matrix M:

    r += ε/2 ∇log p     β += ε M⁻¹ r     r += ε/2 ∇log p

Each proposal is accepted with its Metropolis–Hastings probability.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from omiczoo.inference.loglinear.full.reversible_jump import jump
from omiczoo.inference.loglinear.full.start import starting_point
from omiczoo.inference.loglinear.full.surrogate import Reference, Surrogate, build
from omiczoo.inference.mcmc import Clock, Sampler
from omiczoo.models.loglinear.full.density import (
    Counts,
    Parameters,
    Prior,
    log_joint,
    log_probabilities,
)

_REBUILD = 16  # sweeps between fresh surrogates, which also sheds rounding error
_TRAJECTORY = 2.0  # mean length, in posterior standard deviations
_MAX_LEAPS = 128
_FIRST_STEP = 0.25
_TARGET_ACCEPTANCE = 0.8


class Statistics(NamedTuple):
    """Named as ArviZ's `sample_stats`."""

    lp: Float[Array, ""]
    acceptance_rate: Float[Array, ""]
    jump_rate: Float[Array, ""]
    step_size: Float[Array, ""]


class State(NamedTuple):
    parameters: Parameters
    reference: Reference
    surrogate: Surrogate
    statistics: Statistics


@dataclass(frozen=True)
class SpikeAndSlab(Sampler):
    prior: Prior

    def init(self, key: Array, data: Counts, chain: int) -> State:
        start = starting_point(self.prior, data, chain)
        size = len(start.coefficients)
        values = *start[1:], np.zeros((size, size)), np.zeros(size), 0, _FIRST_STEP
        arrays = jax.device_put([np.asarray(value, data.observed.dtype) for value in values])
        coefficients, probabilities, square, row, zero, step_size = arrays
        return State(
            Parameters(coefficients, jax.device_put(start.included)),
            Reference(coefficients, probabilities),
            Surrogate(square, row, square, zero),  # the first sweep builds it
            Statistics(zero, zero, zero, step_size),
        )

    def step(self, key: Array, data: Counts, state: State, clock: Clock) -> State:
        prior, (parameters, reference, surrogate, statistics) = self.prior, state
        jump_key, leap_key = jax.random.split(key)
        early = clock.warming & (clock.sweep < _REBUILD)
        surrogate = jax.lax.cond(
            early | (clock.sweep % _REBUILD == 0) | (clock.sweep == clock.warmup),
            lambda: build(prior, data, reference, parameters.included[prior.terms.owners]),
            lambda: surrogate,
        )
        jump_rate = statistics.jump_rate
        if prior.selection != "none":
            jumps = int(np.clip(len(prior.terms), 16, 256))
            parameters, surrogate, jump_rate = jump(
                jump_key, prior, data, parameters, surrogate, jumps
            )
        parameters, log_density, acceptance = _hamiltonian(
            leap_key, prior, data, parameters, surrogate, statistics.step_size
        )

        # Warm-up averages with weights that favour recent sweeps, and then everything is frozen.
        rate = jnp.where(clock.warming, 4 / (4 + clock.sweep.astype(acceptance.dtype)), 0)
        logs = log_probabilities(prior.terms.to_cells(parameters.coefficients), data.possible)
        latest = Reference(parameters.coefficients, jnp.exp(logs))
        reference = jax.tree.map(lambda old, new: old + rate * (new - old), reference, latest)
        growth = jnp.exp(jnp.sqrt(rate) * (acceptance - _TARGET_ACCEPTANCE))
        step_size = jnp.minimum(statistics.step_size * growth, 1)
        statistics = Statistics(log_density, acceptance, jump_rate, step_size)
        return State(parameters, reference, surrogate, statistics)

    def observe(self, data: Counts, state: State) -> tuple[Parameters, Statistics]:
        return state.parameters, state.statistics


def _hamiltonian(
    key: Array,
    prior: Prior,
    counts: Counts,
    parameters: Parameters,
    surrogate: Surrogate,
    step_size: Float[Array, ""],
) -> tuple[Parameters, Float[Array, ""], Float[Array, ""]]:
    """Move all included coefficients at once, with the surrogate's precision as the mass."""
    active, unit = parameters.included[prior.terms.owners], surrogate.unit
    normal_key, uniform_key = jax.random.split(key)
    length, jitter, threshold = jax.random.uniform(uniform_key, (3,), unit.dtype)
    # An occasional short step gets a chain out of a corner where the curvature is unusually high.
    step_size = step_size * jnp.minimum(0.1 + 3 * jitter, 1)
    leaps = jnp.minimum(jnp.ceil(_TRAJECTORY * (0.5 + length) / step_size), _MAX_LEAPS)

    def density(coefficients: Array) -> Array:
        return log_joint(prior, Parameters(coefficients, parameters.included), counts)

    def evaluate(coefficients: Array) -> tuple[Array, Array]:
        value, gradient = jax.value_and_grad(density)(coefficients)
        return value, jnp.where(active, unit * gradient, 0)

    def velocity(momentum: Array) -> Array:
        return jnp.where(active, -(surrogate.matrix @ momentum), 0)

    def leap(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        coefficients, momentum, _, force = state
        momentum += step_size / 2 * force
        coefficients += step_size * unit * velocity(momentum)
        value, force = evaluate(coefficients)
        return coefficients, momentum + step_size / 2 * force, value, force

    noise = jax.random.normal(normal_key, active.shape, unit.dtype)
    kick = jnp.where(active, surrogate.root @ noise, 0)
    before, force = evaluate(parameters.coefficients)
    start = (parameters.coefficients, kick, before, force)
    proposal, momentum, after, _ = jax.lax.fori_loop(0, leaps.astype(jnp.int32), leap, start)
    log_ratio = after - before + (kick @ velocity(kick) - momentum @ velocity(momentum)) / 2
    acceptance = jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0)))
    accept = threshold < acceptance
    moved = parameters._replace(coefficients=jnp.where(accept, proposal, parameters.coefficients))
    return moved, jnp.where(accept, after, before), acceptance
