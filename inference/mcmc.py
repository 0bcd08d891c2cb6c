"""The MCMC driver: chains, warm-up, thinning, progress and checkpoints."""

import time
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from omiczoo.inference.hosts import share
from omiczoo.inference.runtime import COMPILER_OPTIONS, Advance, Run
from omiczoo.inference.trees import take, to_host

CHECKPOINT_SECONDS = 5.0


class Clock(NamedTuple):
    """Where a sweep falls in its chain. Adaptation and annealing must stop with `warming`."""

    sweep: Int[Array, ""]
    warmup: Int[Array, ""]

    @property
    def warming(self) -> Bool[Array, ""]:
        return self.sweep < self.warmup


class Sampler:
    """A model's Markov kernel. Subclass it as a frozen dataclass of static choices.

    A state is a pytree of plain arrays. Chains are not vectorised: each runs on its own thread or
    device, so branches stay branches and each chain may have its own capacity.

    For a standard normal, by an autoregression:

        >>> @dataclass(frozen=True)
        ... class Autoregression(Sampler):
        ...     def init(self, key, data, chain):
        ...         return jnp.zeros(())
        ...     def step(self, key, data, state, clock):
        ...         return 0.6 * state + 0.8 * jax.random.normal(key)
        ...     def observe(self, data, state):
        ...         return state
        >>> chains = run_chains(Autoregression(), None, Schedule(2, warmup=50, draws=4000), run)
        >>> chains.draws.shape, round(float(chains.draws.std()), 1)
        ((2, 4000), 1.0)
    """

    def init(self, key: Array, data: Any, chain: int) -> Any:
        """Make a chain's first state. Runs on the host, so it jits what it needs."""
        raise NotImplementedError

    def step(self, key: Array, data: Any, state: Any, clock: Clock) -> Any:
        """Return the state after one sweep."""
        raise NotImplementedError

    def observe(self, data: Any, state: Any) -> Any:
        """Return what is kept of a draw. If `resize` grows it, other draws are padded with 0."""
        raise NotImplementedError

    def resize(self, data: Any, before: Any, after: Any) -> Any | None:
        """Return a roomier `before` if the last chunk of sweeps ran out of room, to redo it."""
        return None


@dataclass(frozen=True)
class Schedule:
    """`warmup` sweeps are discarded, then each of `draws` is kept after `thin` more sweeps."""

    chains: int
    warmup: int
    draws: int
    thin: int = 1
    chunk: int = 50  # draws between returns to the host


class Chains(NamedTuple):
    draws: Any  # what `observe` returned, as NumPy arrays of (chains, draws, ...)
    states: list[Any]  # each chain's last state


def run_chains(
    sampler: Sampler, data: Any, schedule: Schedule, run: Run, label: str = "Sampling"
) -> Chains:
    """Run all chains, carrying on from the run's checkpoint where it has one.

    A sweep's key depends on the seed, the chain and the sweep's number alone. A resumed or
    extended chain therefore repeats an unbroken one exactly.
    """
    sweeps = schedule.warmup + schedule.draws * schedule.thin
    processes = run.processes
    mine = range(jax.process_index() % processes % schedule.chains, schedule.chains, processes)
    if len(run.devices) > 1:
        data = to_host(data)  # so that each chain can take a copy to its own device
    with run.progress(label, len(mine) * sweeps) as advance:
        chain = partial(_run_chain, sampler, data, schedule, run, label, advance)
        results = dict(zip(mine, run.map_over_devices(chain, mine), strict=True))
    if processes > 1:
        results = share(results)
    draws, states = zip(*(results[chain] for chain in range(schedule.chains)), strict=True)
    return Chains(_concatenate([take(chain, None) for chain in draws]), list(states))


def _run_chain(
    sampler: Sampler,
    data: Any,
    schedule: Schedule,
    run: Run,
    label: str,
    advance: Advance,
    chain: int,
) -> tuple[Any, Any]:
    name = f"{label}-chain-{chain}"
    data = jax.tree.map(jnp.asarray, data)
    # The trip through NumPy drops weak types, which would compile the first chunk on its own.
    state, sweep, kept = to_host(sampler.init(run.key(0, chain), data, chain)), 0, []
    if run.store and (saved := run.store.get(name)):
        sweep, state = int(saved["sweep"]), _restore(saved, "state", state)
        if sweep > schedule.warmup:
            kept = [_restore(saved, "draws", jax.eval_shape(sampler.observe, data, state))]
        advance(sweep)

    key, saved_at = run.key(1, chain), time.monotonic()
    last = schedule.warmup + schedule.draws * schedule.thin
    while sweep < last:
        run.stop_if_cancelled()
        warming = sweep < schedule.warmup
        end = min(sweep + schedule.chunk * schedule.thin, schedule.warmup if warming else last)
        span = np.array([sweep, end, schedule.warmup, schedule.thin], np.int32)
        after, draws = to_host(_sweep(sampler, schedule.chunk, key, data, state, span))
        if (roomier := sampler.resize(data, state, after)) is not None:
            state = to_host(roomier)
            continue
        if not warming:
            kept.append(_first(draws, (end - sweep) // schedule.thin))
        advance(end - sweep)
        state, sweep = after, end
        if run.store and (sweep == last or time.monotonic() - saved_at > CHECKPOINT_SECONDS):
            kept = [_concatenate(kept)] if kept else []
            arrays = _named("state", state) | _named("draws", kept)
            run.store.put(name, arrays | {"sweep": np.asarray(sweep)})
            saved_at = time.monotonic()
    return _first(_concatenate(kept), schedule.draws), state


@partial(jax.jit, static_argnums=(0, 1), compiler_options=COMPILER_OPTIONS)
def _sweep(
    sampler: Sampler, chunk: int, key: Array, data: Any, state: Any, span: Array
) -> tuple[Any, Any]:
    """Run up to `chunk` draws. The bounds are data, so warm-up and sampling share one program."""
    first, end, warmup, thin = span

    def step(sweep: Array, state: Any) -> Any:
        return sampler.step(jax.random.fold_in(key, sweep), data, state, Clock(sweep, warmup))

    def draw(index: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        state, draws = carry
        start = first + index * thin
        state = jax.lax.fori_loop(start, jnp.minimum(start + thin, end), step, state)
        observed = sampler.observe(data, state)
        return state, jax.tree.map(lambda kept, new: kept.at[index].set(new), draws, observed)

    shapes = jax.eval_shape(sampler.observe, data, state)
    draws = jax.tree.map(lambda leaf: jnp.zeros((chunk, *leaf.shape), leaf.dtype), shapes)
    return jax.lax.fori_loop(jnp.int32(0), -((first - end) // thin), draw, (state, draws))


def _first(draws: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[:count], draws)


def _concatenate(parts: list[Any]) -> Any:
    def join(*leaves: np.ndarray) -> np.ndarray:
        largest = np.max([leaf.shape for leaf in leaves], axis=0)[1:]

        def padded(leaf: np.ndarray) -> np.ndarray:
            lacking: list[int] = (largest - leaf.shape[1:]).tolist()
            return np.pad(leaf, [(0, count) for count in (0, *lacking)])

        return np.concatenate([padded(leaf) for leaf in leaves])

    return jax.tree.map(join, *parts)


def _named(prefix: str, tree: Any) -> dict[str, np.ndarray]:
    return {f"{prefix}{index}": leaf for index, leaf in enumerate(jax.tree.leaves(tree))}


def _restore(saved: dict[str, np.ndarray], prefix: str, like: Any) -> Any:
    structure: Any = jax.tree.structure(like)
    return structure.unflatten(saved[f"{prefix}{index}"] for index in range(structure.num_leaves))
