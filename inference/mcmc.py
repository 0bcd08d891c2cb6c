"""The MCMC driver: chains, warm-up, thinning, progress and checkpoints."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from omiczoo.inference.hosts import share
from omiczoo.inference.runtime import COMPILER_OPTIONS, Advance, Run
from omiczoo.inference.trees import stack, take, to_host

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

    A state is a pytree of plain arrays. On a CPU each chain has a thread, so branches stay
    branches. On an accelerator, chains whose states have one shape are vectorised.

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
    sampler: Sampler,
    data: Any,
    schedule: Schedule,
    run: Run,
    label: str = "Sampling",
    *,
    starts: Sequence[Any] | None = None,
) -> Chains:
    """Run all chains, carrying on from the run's checkpoint where it has one.

    `starts` are the chains' first states, in place of the sampler's own.

    A sweep's key depends on the seed, the chain and the sweep's number alone. A resumed or
    extended chain therefore repeats an unbroken one exactly.
    """
    sweeps = schedule.warmup + schedule.draws * schedule.thin
    processes = run.processes
    mine = range(jax.process_index() % processes % schedule.chains, schedule.chains, processes)
    if len(run.devices) > 1:
        data = to_host(data)  # so that each chain can take a copy to its own device
    # With several devices, each takes whole chains, and batches those that it has.
    teams = len(run.local_devices) if run.plan.batched else len(mine)
    with run.progress(label, len(mine) * sweeps) as advance:

        def work(numbers: range) -> list[tuple[int, tuple[Any, Any]]]:
            placed = jax.tree.map(jnp.asarray, data)
            team = [
                _Chain(sampler, placed, schedule, run, label, advance, n, starts and starts[n])
                for n in numbers
            ]
            _run_together(team)
            return [(chain.number, chain.result()) for chain in team]

        dealt = [mine[first::teams] for first in range(min(teams, len(mine)))]
        results = dict(pair for team in run.map_over_devices(work, dealt) for pair in team)
    if processes > 1:
        results = share(results)
    draws, states = zip(*(results[chain] for chain in range(schedule.chains)), strict=True)
    return Chains(_concatenate([take(chain, None) for chain in draws]), list(states))


@dataclass
class _Chain:
    """One chain on the host: its state, the draws so far, and its checkpoint."""

    sampler: Sampler
    data: Any
    schedule: Schedule
    run: Run
    label: str
    advance: Advance
    number: int
    start: Any

    def __post_init__(self) -> None:
        self.name, self.key = f"{self.label}-chain-{self.number}", self.run.key(1, self.number)
        self.last = self.schedule.warmup + self.schedule.draws * self.schedule.thin
        # The trip through NumPy drops weak types, which would compile the first chunk on its own.
        if self.start is None:
            self.start = self.sampler.init(self.run.key(0, self.number), self.data, self.number)
        self.state = to_host(self.start)
        self.sweep, self.saved_at = 0, time.monotonic()
        self.kept: list[Any] = []
        if self.run.store and (saved := self.run.store.get(self.name)):
            self.sweep, self.state = int(saved["sweep"]), _restore(saved, "state", self.state)
            if self.sweep > self.schedule.warmup:
                like = jax.eval_shape(self.sampler.observe, self.data, self.state)
                self.kept = [_restore(saved, "draws", like)]
            self.advance(self.sweep)

    @property
    def end(self) -> int:
        """Of the next chunk, which is all warm-up or all draws."""
        warmup, stride = self.schedule.warmup, self.schedule.chunk * self.schedule.thin
        return min(self.sweep + stride, warmup if self.sweep < warmup else self.last)

    @property
    def position(self) -> tuple[int, list[tuple[int, ...]]]:
        """Chains that agree in this can share a compiled call."""
        return self.sweep, [leaf.shape for leaf in jax.tree.leaves(self.state)]

    def accept(self, after: Any, draws: Any) -> None:
        """Take in the next chunk, unless it ran out of room and must be redone."""
        if (roomier := self.sampler.resize(self.data, self.state, after)) is not None:
            self.state = to_host(roomier)
            return
        done = self.end - self.sweep
        if self.sweep >= self.schedule.warmup:
            self.kept.append(_first(draws, done // self.schedule.thin))
        self.advance(done)
        self.state, self.sweep = after, self.end
        due = self.sweep == self.last or time.monotonic() - self.saved_at > CHECKPOINT_SECONDS
        if self.run.store and due:
            self.kept = [_concatenate(self.kept)] if self.kept else []
            arrays = _named("state", self.state) | _named("draws", self.kept)
            self.run.store.put(self.name, arrays | {"sweep": np.asarray(self.sweep)})
            self.saved_at = time.monotonic()

    def result(self) -> tuple[Any, Any]:
        return _first(_concatenate(self.kept), self.schedule.draws), self.state


def _run_together(chains: list[_Chain]) -> None:
    # The hindmost goes first, so that a chain that has redone a chunk rejoins the others.
    while running := sorted((c for c in chains if c.sweep < c.last), key=lambda c: c.sweep):
        first = running[0]
        sampler, data, schedule, run = first.sampler, first.data, first.schedule, first.run
        run.stop_if_cancelled()
        alike = [chain for chain in running if chain.position == first.position]
        size = schedule.chunk * sum(leaf.nbytes for leaf in jax.tree.leaves(first.state))
        alike = alike[: run.plan.batch(1, len(alike), size)]
        span = np.array([first.sweep, first.end, schedule.warmup, schedule.thin], np.int32)
        if len(alike) == 1:
            first.accept(
                *to_host(_sweep(sampler, schedule.chunk, first.key, data, first.state, span))
            )
            continue
        keys, states = jnp.stack([c.key for c in alike]), stack(c.state for c in alike)
        ends = to_host(_sweep_together(sampler, schedule.chunk, keys, data, states, span))
        for lane, chain in enumerate(alike):
            chain.accept(*jax.tree.map(np.asarray, take(ends, lane)))


@partial(jax.jit, static_argnums=(0, 1), compiler_options=COMPILER_OPTIONS)
def _sweep_together(
    sampler: Sampler, chunk: int, keys: Array, data: Any, states: Any, span: Array
) -> tuple[Any, Any]:
    return jax.vmap(partial(_draws, sampler, chunk), (0, None, 0, None))(keys, data, states, span)


def _draws(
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


_sweep = jax.jit(_draws, static_argnums=(0, 1), compiler_options=COMPILER_OPTIONS)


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
