"""The EM driver: starts, convergence, traces, and dropping a start that fails."""

from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from omiczoo.inference.runtime import COMPILER_OPTIONS, Advance, Run
from omiczoo.inference.trees import stack, take, to_host

_RUNNING, _CONVERGED, _EXHAUSTED, _FAILED = range(4)


class Kernel(Protocol):
    """A model's EM. A frozen dataclass of static choices: equal kernels share compiled code."""

    def step(self, data: Any, parameters: Any) -> tuple[Any, Array]:
        """Return the updated parameters, and the objective at the parameters passed in.

        An objective that is not finite fails the start, and only that start.
        """


class Solutions(NamedTuple):
    """Where each start ended. `objective` is evaluated at exactly these `parameters`."""

    parameters: Any
    objective: Float[np.ndarray, " starts"]  # -inf for a failed start
    iterations: Int[np.ndarray, " starts"]
    converged: Bool[np.ndarray, " starts"]
    trace: Float[np.ndarray, "starts iterations"]  # NaN after a start's last iteration

    @property
    def failed(self) -> Bool[np.ndarray, " starts"]:
        return np.isneginf(self.objective)

    def best(self) -> "Solutions":
        """The start with the highest objective. It has `failed` only if all have."""
        return take(self, int(np.argmax(self.objective)))


class _Lane(NamedTuple):
    parameters: Any
    objective: Any
    iterations: Any
    status: Any


def run_em(
    kernel: Kernel,
    data: Any,
    starts: Any,
    run: Run,
    *,
    tolerance: float,
    max_iterations: int,
    lanes: int = 1,
    chunk: int = 16,
    advance: Advance = lambda done: None,
) -> Solutions:
    """Iterate each start until its objective moves by less than `tolerance`.

    `starts` is a pytree with one start for each index of its first axis. `lanes` of them are
    vectorised together. Every `chunk` iterations, a lane that has finished takes the next start,
    so neither the number of starts nor the limits cause a compilation. `advance(1)` reports each
    finished start.
    """
    starts = to_host(starts)
    count = len(jax.tree.leaves(starts)[0])
    limits = np.asarray(tolerance, run.dtype), np.int32(max_iterations)
    ends: dict[int, _Lane] = {}
    traces: list[list[float]] = [[] for _ in range(count)]

    def fresh(start: int, status: int) -> _Lane:
        lowest = np.asarray(-np.inf, run.dtype)
        return _Lane(take(starts, start), lowest, np.int32(0), np.int32(status))

    def drain(queue: list[int]) -> None:
        state = stack([fresh(queue[0], _FAILED)] * lanes)
        holders: dict[int, int] = {}
        while queue or holders:
            run.stop_if_cancelled()
            for lane in [lane for lane in range(lanes) if lane not in holders][: len(queue)]:
                holders[lane] = queue.pop(0)
                new = jax.tree.leaves(fresh(holders[lane], _RUNNING))
                for leaf, value in zip(jax.tree.leaves(state), new, strict=True):
                    leaf[lane] = value
            state, trace = to_host(_iterate(kernel, chunk, data, state, *limits))
            for lane, start in list(holders.items()):
                traces[start].extend(trace[: state.iterations[lane] - len(traces[start]), lane])
                if state.status[lane] != _RUNNING:
                    ends[holders.pop(lane)] = to_host(take(state, lane))
                    advance(1)

    # Single lanes are dealt out one by one, which balances the cores and cannot alter a result.
    queues = count if lanes == 1 else min(run.workers, -(-count // lanes))
    run.map(drain, [list(range(first, count, queues)) for first in range(queues)])

    end = stack(ends[start] for start in range(count))
    padded = np.full((count, end.iterations.max()), np.nan)
    for row, values in zip(padded, traces, strict=True):
        row[: len(values)] = values
    objective = np.where(end.status == _FAILED, -np.inf, end.objective.astype(float))
    return Solutions(end.parameters, objective, end.iterations, end.status == _CONVERGED, padded)


@partial(jax.jit, static_argnums=(0, 1), compiler_options=COMPILER_OPTIONS)
def _iterate(
    kernel: Kernel, chunk: int, data: Any, state: _Lane, tolerance: Array, max_iterations: Array
) -> tuple[_Lane, Float[Array, "chunk lanes"]]:
    def one(lane: _Lane) -> _Lane:
        updated, objective = kernel.step(data, lane.parameters)
        iterations = lane.iterations + 1
        # In float32, rounding can exceed any tolerance that was asked for.
        rounding = 2 * jnp.finfo(objective.dtype).eps * jnp.abs(objective)
        settled = jnp.abs(objective - lane.objective) <= jnp.maximum(tolerance, rounding)
        status = jnp.where(iterations >= max_iterations, _EXHAUSTED, _RUNNING)
        status = jnp.where(settled, _CONVERGED, status)
        status = jnp.where(jnp.isfinite(objective), status, _FAILED).astype(jnp.int32)
        running = lane.status == _RUNNING
        # A lane that stops keeps the parameters that were scored, not their unscored update.
        moves = running & (status == _RUNNING)
        return _Lane(
            jax.tree.map(partial(jnp.where, moves), updated, lane.parameters),
            jnp.where(running, objective, lane.objective),
            jnp.where(running, iterations, lane.iterations),
            jnp.where(running, status, lane.status),
        )

    def all_lanes(state: _Lane) -> _Lane:
        if len(state.status) > 1:
            return jax.vmap(one)(state)
        # Without vmap, a kernel's branches stay branches.
        return take(one(take(state, 0)), None)

    def body(carry: tuple[Any, _Lane, Array]) -> tuple[Any, _Lane, Array]:
        index, state, trace = carry
        state = all_lanes(state)
        return index + 1, state, trace.at[index].set(state.objective)

    def unfinished(carry: tuple[Any, _Lane, Array]) -> Array:
        return (carry[0] < chunk) & jnp.any(carry[1].status == _RUNNING)

    trace = jnp.zeros((chunk, len(state.status)), state.objective.dtype)
    return jax.lax.while_loop(unfinished, body, (0, state, trace))[1:]
