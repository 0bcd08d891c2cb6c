"""NUTS and minibatch variational inference for any NumPyro program, started from a point fit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int
from numpyro.infer.hmc import HMCState, hmc

from omiczoo.inference.mcmc import Clock, Sampler, Schedule, run_chains
from omiczoo.inference.runtime import Run
from omiczoo.inference.target import Frame, Target, whiten
from omiczoo.inference.trees import to_host

MAX_TREE_DEPTH = 8
_CURVATURE_BATCHES = 8
_STAGES = 10
_SETTLED = 0.5  # posterior standard deviations


class Draws(NamedTuple):
    values: dict[str, np.ndarray]  # latent and deterministic sites, as (chains, draws, ...)
    statistics: dict[str, np.ndarray]  # per draw, under ArviZ's names; none for SVI
    problems: list[str]  # warnings beyond R-hat and ESS; any means "not converged"


@dataclass(frozen=True)
class _Nuts(Sampler):
    target: Target
    warmup: int
    target_acceptance: float

    def _kernel(self, key: Array, frame: Frame) -> tuple[HMCState, Callable[..., HMCState]]:
        start, sample = hmc(partial(self.target.potential, frame), algo="NUTS")
        jitter, key = jax.random.split(key)
        state = start(
            jax.random.normal(jitter, frame.centre.shape, frame.centre.dtype),
            self.warmup,
            step_size=0.3,
            target_accept_prob=self.target_acceptance,
            max_tree_depth=MAX_TREE_DEPTH,
            trajectory_length=None,
            rng_key=jax.random.key_data(key),
        )
        return state, sample

    def init(self, key: Array, data: Frame, chain: int) -> HMCState:
        return _first_state(self, key, data)

    def step(self, key: Array, data: Frame, state: HMCState, clock: Clock) -> HMCState:
        # NumPyro sets its kernel up while making a first state, which the compiler then drops.
        _, sample = self._kernel(key, data)
        return sample(state._replace(rng_key=jax.random.key_data(key)))

    def observe(self, data: Frame, state: HMCState) -> tuple[dict[str, Array], dict[str, Array]]:
        return self.target.values(data, state.z), {
            "lp": -state.potential_energy,
            "energy": state.energy,
            "diverging": state.diverging,
            "n_steps": state.num_steps,
            "acceptance_rate": state.accept_prob,
            "step_size": state.adapt_state.step_size,
        }


@partial(jax.jit, static_argnums=0)
def _first_state(sampler: _Nuts, key: Array, frame: Frame) -> HMCState:
    return sampler._kernel(key, frame)[0]


def run_nuts(
    program: Callable[..., Any],
    arguments: Mapping[str, Any],
    start: Mapping[str, Any],
    run: Run,
    *,
    chains: int,
    warmup: int,
    draws: int,
    target_acceptance: float = 0.85,
) -> Draws:
    """Sample `program(**arguments)`, with each chain one rough posterior draw away from `start`.

    `start` gives every latent site a value strictly inside its support. Arguments that are not
    arrays must be hashable.
    """
    target, frame = whiten(program, arguments, start)
    sampler, schedule = _Nuts(target, warmup, target_acceptance), Schedule(chains, warmup, draws)
    values, statistics = run_chains(sampler, frame, schedule, run, "NUTS").draws
    problems = []
    if diverged := int(statistics["diverging"].sum()):
        problems.append(
            f"{diverged} of {chains * draws} NUTS draws diverged, so the intervals may be too "
            "narrow. Fit fewer clusters, or raise warmup."
        )
    return Draws(values, statistics, problems)


class _Guide(NamedTuple):
    """Independent normals on the whitened scale, and so correlated ones on the program's."""

    mean: Float[Array, " size"]
    log_scale: Float[Array, " size"]


def run_svi(
    program: Callable[..., Any],
    arguments: Mapping[str, Any],
    start: Mapping[str, Any],
    run: Run,
    *,
    plate: str,
    rows: int,
    draws: int,
    batch_size: int = 1024,
    steps: int = 2000,
) -> Draws:
    """Fit a Gaussian approximation by Adam on minibatches, and draw from it as one chain.

    The program takes `subsample_size`, hands it to `numpyro.plate(plate, rows, ...)`, and reads
    only the rows that the plate yields. Each gradient is taken relative to the same batch's
    gradient at an anchor (Johnson and Zhang, 2013), since a batch's own noise would otherwise
    swamp a posterior that narrows with every row.
    """
    count = -(-rows // batch_size)
    batches = run.generator(2).permutation(rows)[: rows - rows % count].reshape(count, -1)
    target, frame = whiten(program, arguments, start, plate, batches[:_CURVATURE_BATCHES])
    zeros = np.zeros(frame.centre.shape, run.dtype)
    guide = previous = _Guide(zeros, zeros)  # type: ignore[arg-type]
    rates = np.geomspace(0.1, 0.003, _STAGES, dtype=run.dtype)
    with run.progress("SVI", _STAGES) as advance:
        for stage, rate in enumerate(rates):
            previous, key, length = guide, run.key(2, stage), -(-steps // _STAGES)
            guide = to_host(_descend(target, frame, guide, batches, key, rate, length))
            advance(1)
    # A last stage with small steps can stand still far from the optimum, so test the slope too.
    slope = np.asarray(_slope(target, frame, guide, batches, run.key(3)))
    scale = np.exp(guide.log_scale)
    drift = np.maximum(np.abs(guide.mean - previous.mean) / scale, np.abs(slope) * scale)
    problems = []
    if not np.sqrt(np.mean(drift**2)) < _SETTLED:
        problems.append("The variational fit had not settled when it stopped. Raise steps.")
    noise = run.generator(3).standard_normal((draws, len(zeros))).astype(run.dtype)
    values = to_host(_values(target, frame, guide.mean + scale * noise, batches[0]))
    return Draws({name: value[None] for name, value in values.items()}, {}, problems)


def _full_gradient(target: Target, frame: Frame, at: Array, batches: Array) -> Array:
    gradient = partial(jax.grad(target.potential, argnums=1), frame, at)
    return jax.lax.map(gradient, batches).mean(axis=0)


def _gradient_at_draw(
    target: Target, frame: Frame, guide: _Guide, anchor: Array, batches: Array, key: Array
) -> tuple[Array, Array]:
    """A draw's noise, and one batch's gradient at the draw less its gradient at the anchor."""
    noise_key, batch_key = jax.random.split(key)
    noise = jax.random.normal(noise_key, anchor.shape, anchor.dtype)
    batch = jax.random.choice(batch_key, batches)
    gradient = jax.grad(lambda whitened: target.potential(frame, whitened, batch))
    pair = jnp.stack([guide.mean + jnp.exp(guide.log_scale) * noise, anchor])
    at_draw, at_anchor = jax.lax.map(gradient, pair)
    return noise, at_draw - at_anchor


@partial(jax.jit, static_argnums=0)
def _descend(
    target: Target,
    frame: Frame,
    guide: _Guide,
    batches: Int[Array, "batches batch"],
    key: Array,
    rate: Array,
    steps: int,
) -> _Guide:
    optimiser = optax.chain(optax.zero_nans(), optax.adam(rate))
    anchor = guide.mean
    at_anchor = _full_gradient(target, frame, anchor, batches)

    def step(index: Array, carry: tuple[_Guide, Any]) -> tuple[_Guide, Any]:
        guide, state = carry
        step_key = jax.random.fold_in(key, index)
        noise, change = _gradient_at_draw(target, frame, guide, anchor, batches, step_key)
        scale = jnp.exp(guide.log_scale)
        # The path derivative alone (Roeder et al., 2017), which has no noise at a perfect fit.
        pull = at_anchor + change - noise / scale
        updates, state = optimiser.update(_Guide(pull, pull * scale * noise), state)
        return optax.apply_updates(guide, updates), state

    return jax.lax.fori_loop(0, steps, step, (guide, optimiser.init(guide)))[0]


@partial(jax.jit, static_argnums=0)
def _slope(target: Target, frame: Frame, guide: _Guide, batches: Array, key: Array) -> Array:
    """The negative ELBO's gradient in the guide's mean, averaged over many draws."""
    change = partial(_gradient_at_draw, target, frame, guide, guide.mean, batches)
    changes = jax.lax.map(change, jax.random.split(key, 200))[1]
    return _full_gradient(target, frame, guide.mean, batches) + changes.mean(axis=0)


@partial(jax.jit, static_argnums=0)
def _values(target: Target, frame: Frame, whitened: Array, batch: Array) -> dict[str, Array]:
    return jax.lax.map(lambda point: target.values(frame, point, batch), whitened)
