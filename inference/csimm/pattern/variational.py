"""A collapsed variational fit of the modules (CVB0; Asuncion et al. 2009), and draws from it.

Each gene has responsibilities over a module with a correlation ρ, and over no module. They follow
the sampler's own conditional, with the other genes' expected totals W and S in place of drawn ones:

    P = 1/τ² + W,   m = S / P,   r ∝ (the module's size + α/K) N(u; ρm, (1 − ρ² + ρ²/P) I)^κ

A gene is left out of its own totals, or it would hold on to its slot. Modules gain nothing from the
contexts, so their local clusters are drawn afterwards, by the sampler's moves.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from omiczoo.inference.csimm.pattern import kernel, local
from omiczoo.inference.csimm.variates import Variates, with_variates
from omiczoo.inference.em import run_em
from omiczoo.inference.runtime import Run
from omiczoo.inference.trees import stack, take
from omiczoo.models.csimm.pattern.density import Patterns, module_totals

_OPTIONS = 8  # that are kept for each gene; the rest have next to no weight


class Tuning(NamedTuple):
    # τ². At its prior mean of 1, regulons break into more modules: pair F1 is 0.04 lower in two
    # of three compendia, and 0.02 higher in the third.
    variance: float = 0.4
    concentration: float = 10.0  # α, at its prior mean. It hardly matters.
    damping: float = 0.5  # all genes move at once, and would otherwise swap places for ever
    tolerance: float = 2e-4  # nats for each gene
    iterations: int = 300
    settling: int = 20  # sweeps of the local clusters before the first draw


class Expected(NamedTuple):
    """What each gene adds to each module's totals. Single precision is ample, and twice as fast."""

    size: Float[Any, "genes modules"]
    weight: Float[Any, "genes modules"]
    gain: Float[Any, "genes modules"]  # its multiple of u in S


class Options(NamedTuple):
    """Each gene's likeliest choices."""

    labels: Int[Array, "genes options"]
    grades: Int[Array, "genes options"]
    logs: Float[Array, "genes options"]


@dataclass(frozen=True)
class Kernel:
    tuning: Tuning

    def step(self, patterns: Patterns, state: Expected) -> tuple[Expected, Array]:
        """The objective is the genes' log-density, each given the others."""
        logs, alone = self.log_weights(patterns, state)
        top = jnp.maximum(logs.max(axis=(0, 2)), alone)
        shares = jnp.exp(logs - top[:, None])
        total = shares.sum(axis=(0, 2)) + jnp.exp(alone - top)
        rho = patterns.correlations.astype(jnp.float32)
        parts = jnp.ones_like(rho), rho**2 / (1 - rho**2), rho / (1 - rho**2)
        moved = (
            sum(x * each for x, each in zip(part, shares, strict=True)) / total[:, None]
            for part in parts
        )
        damped = (
            old + self.tuning.damping * (new - old) for old, new in zip(state, moved, strict=True)
        )
        return Expected(*damped), (top + jnp.log(total)).astype(patterns.values.dtype).sum()

    def log_weights(
        self, patterns: Patterns, state: Expected
    ) -> tuple[Float[Array, "grades genes modules"], Float[Array, " genes"]]:
        """Of each module, and of none."""
        values, gaps, rho, power = (
            x.astype(jnp.float32)
            for x in (patterns.values, patterns.gaps, patterns.correlations, patterns.power)
        )
        pull, squares = state.gain.T @ values, (values**2).sum(axis=1, keepdims=True)
        along, seen = values @ pull.T, (values.shape[1] - gaps)[:, None]
        precision = 1 / self.tuning.variance + state.weight.sum(axis=0) - state.weight
        length = (
            (pull**2).sum(axis=1) - 2 * state.gain * along + state.gain**2 * squares
        ) / precision**2
        along, rho = (along - state.gain * squares) / precision, rho[:, None, None]
        variance = 1 - rho**2 + rho**2 / precision
        distance = squares - 2 * rho * along + rho**2 * length * seen / values.shape[1]
        sizes = jnp.maximum(
            state.size.sum(axis=0) - state.size, 0
        ) + self.tuning.concentration / len(pull)
        logs = jnp.log(sizes / len(rho)) - power / 2 * (
            seen * jnp.log(variance) + distance / variance
        )
        alone = jnp.maximum(1 - state.size.sum(axis=1), 0)
        return jnp.where(patterns.flat[:, None], -1e30, logs), jnp.log(
            alone.sum() - alone + 1
        ) - power / 2 * squares[:, 0]


def fit(
    patterns: Patterns, starts: int, tuning: Tuning, run: Run
) -> tuple[list[Options], np.ndarray]:
    """Return each start's responsibilities, and whether it settled."""
    values, modules = (
        np.asarray(patterns.values, np.float32),
        kernel.module_slots(len(patterns.values)) - 1,
    )
    rho, step = float(patterns.correlations[-1]), Kernel(tuning)

    def start(number: int) -> Expected:
        heads = run.generator(3, number).permutation(len(values))[:modules]
        size = np.eye(modules, dtype=np.float32)[(values @ values[heads].T).argmax(axis=1)]
        size[np.asarray(patterns.flat)] = 0
        return Expected(size, size * (rho**2 / (1 - rho**2)), size * (rho / (1 - rho**2)))

    lanes, placed = run.plan.batch(1, starts, 60 * len(values) * modules), jax.device_put(patterns)

    def batch(first: int) -> list[tuple[Options, bool]]:
        numbers = range(first, min(first + lanes, starts))
        limits: dict[str, Any] = {"tolerance": tuning.tolerance * len(values), "lanes": lanes}
        ends = run_em(
            step,
            placed,
            stack(map(start, numbers)),
            run,
            max_iterations=tuning.iterations,
            **limits,
        )
        return [
            (_likeliest(step, placed, take(ends.parameters, at)), ends.converged[at])
            for at in range(len(numbers))
        ]

    found = [each for part in run.map(batch, range(0, starts, lanes)) for each in part]
    return [options for options, _ in found], np.array([settled for _, settled in found])


@partial(jax.jit, static_argnums=0)
def _likeliest(step: Kernel, patterns: Patterns, state: Expected) -> Options:
    logs, alone = step.log_weights(patterns, state)
    table = jnp.c_[logs.transpose(1, 2, 0).reshape(len(alone), -1), alone]
    best, places = jax.lax.top_k(table, _OPTIONS)
    return Options((places // len(logs) + 1) % (logs.shape[2] + 1), places % len(logs), best)


@partial(jax.jit, static_argnums=(0, 1))
def draw(
    count: int,
    settling: int,
    key: Array,
    problem: kernel.Problem,
    state: kernel.State,
    options: Options,
) -> kernel.Draw:
    """Labels come from the responsibilities, and all else from its conditional given them."""
    patterns = problem.patterns

    def given_labels(random: Variates, state: kernel.State) -> kernel.State:
        shares = jnp.cumsum(jax.nn.softmax(options.logs), axis=1)
        chosen = (shares[:, :-1] < random.uniform((len(shares), 1))).sum(axis=1, keepdims=True)
        labels, grades = (jnp.take_along_axis(x, chosen, 1)[:, 0] for x in options[:2])
        parameters, weights = (
            state.parameters._replace(labels=labels, grades=grades),
            state.local_weights,
        )
        modules = module_totals(patterns, parameters)
        parameters = kernel.draw_scales(random, patterns, parameters, modules)
        if parameters.nested:
            parameters, weights = local.draw_local_clusters(random, patterns, parameters, modules)
        return state._replace(parameters=parameters, local_weights=weights)

    def step(state: kernel.State, key: Array) -> tuple[kernel.State, kernel.Draw]:
        state = with_variates(key, patterns.values.dtype, partial(given_labels, state=state))
        state = state._replace(key=~jax.random.key_data(key)[:2])
        return state, kernel.PatternSampler().observe(problem, state)

    draws = jax.lax.scan(step, state, jax.random.split(key, settling + count))[1]
    return take(draws, slice(settling, None))
