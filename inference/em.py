"""The EM driver: starts, convergence, traces, and dropping a start that fails."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from omiczoo.inference.runtime import COMPILER_OPTIONS, Run
from omiczoo.inference.trees import take, to_host

_RUNNING, _CONVERGED, _EXHAUSTED, _FAILED = range(4)
_CYCLE = 0.05  # a wider swing of the log-likelihood is not taken for rounding


class Kernel(Protocol):
    """A model's EM. A frozen dataclass of static choices: equal kernels share compiled code.

    For the means of an even mixture of two unit normals:

        >>> @dataclass(frozen=True)
        ... class TwoMeans:
        ...     def step(self, x, means):
        ...         joint = -0.5 * (x[:, None] - means) ** 2
        ...         responsibilities = jax.nn.softmax(joint)
        ...         objective = jax.nn.logsumexp(joint, axis=1).sum()
        ...         return x @ responsibilities / responsibilities.sum(axis=0), objective
        >>> x, starts = np.array([-5.0, -3.0, 3.0, 5.0]), np.array([[-1.0, 1.0], [0.0, 9.0]])
        >>> ends = run_em(TwoMeans(), x, starts, run, tolerance=1e-6, max_iterations=100)
        >>> ends.best().parameters.round(2).tolist()
        [-4.0, 4.0]
    """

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
) -> Solutions:
    """Iterate each start until its objective moves by less than `tolerance`.

    `starts` is a pytree with one start for each index of its first axis. One compiled call takes
    `lanes` of them through up to `chunk` iterations, so neither the number of starts nor the limits
    cause a compilation.
    """
    count, iterate = len(jax.tree.leaves(starts)[0]), _jitted()
    limits = np.asarray(tolerance, run.dtype), np.int32(max_iterations)
    zeros, lowest = np.zeros(count, np.int32), np.full(count, -np.inf, run.dtype)
    state = to_host(_Lane(starts, lowest, zeros, zeros + _RUNNING))
    traces: list[list[float]] = [[] for _ in range(count)]

    def drain(queue: range) -> None:
        while running := [start for start in queue if state.status[start] == _RUNNING][:lanes]:
            run.stop_if_cancelled()
            batch = take(state, np.resize(running, lanes))
            batch.status[len(running) :] = _FAILED
            batch, trace = to_host(iterate(kernel, chunk, run.plan.batched, data, batch, *limits))
            for lane, start in enumerate(running):
                traces[start].extend(trace[lane, : batch.iterations[lane] - len(traces[start])])
            for leaf, new in zip(jax.tree.leaves(state), jax.tree.leaves(batch), strict=True):
                leaf[running] = new[: len(running)]

    # Single lanes are dealt out one by one, which balances the cores and cannot alter a result.
    queues = count if lanes == 1 else min(run.workers, count)
    run.map(drain, [range(first, count, queues) for first in range(queues)])

    padded = np.full((count, state.iterations.max()), np.nan)
    for row, values in zip(padded, traces, strict=True):
        row[: len(values)] = values
    objective = np.where(state.status == _FAILED, -np.inf, state.objective.astype(float))
    converged = state.status == _CONVERGED
    return Solutions(state.parameters, objective, state.iterations, converged, padded)


@cache
def _jitted() -> Callable[..., Any]:
    """Without YNNPACK, whose scratch piles up by gigabytes while every core runs a start."""
    options = COMPILER_OPTIONS | {"xla_cpu_experimental_ynn_fusion_type": ""}
    try:
        jax.jit(jnp.negative, compiler_options=options)(0)
    except jax.errors.JaxRuntimeError:  # a later XLA may drop an experimental option
        return jax.jit(_iterate, static_argnums=(0, 1, 2), compiler_options=COMPILER_OPTIONS)
    return jax.jit(_iterate, static_argnums=(0, 1, 2), compiler_options=options)


def _iterate(
    kernel: Kernel,
    chunk: int,
    batched: bool,
    data: Any,
    batch: _Lane,
    tolerance: Array,
    max_iterations: Array,
) -> tuple[_Lane, Float[Array, "lanes chunk"]]:
    def step(carry: tuple[Any, _Lane, Array]) -> tuple[Any, _Lane, Array]:
        index, lane, trace = carry
        updated, objective = kernel.step(data, lane.parameters)
        iterations = lane.iterations + 1
        # In float32, rounding can exceed any tolerance that was asked for.
        rounding = 2 * jnp.finfo(objective.dtype).eps * jnp.abs(objective)
        settled = jnp.abs(objective - lane.objective) <= jnp.maximum(tolerance, rounding)
        if objective.dtype == jnp.float32:  # and where terms cancel, it can go round in a cycle
            again = jnp.any((trace == objective) & (jnp.arange(chunk) < index))
            settled |= again & (jnp.abs(objective - lane.objective) <= _CYCLE)
        status = jnp.where(iterations >= max_iterations, _EXHAUSTED, _RUNNING)
        status = jnp.where(settled, _CONVERGED, status)
        status = jnp.where(jnp.isfinite(objective), status, _FAILED).astype(jnp.int32)
        # A lane that stops keeps the parameters that were scored, not their unscored update.
        kept = jax.tree.map(partial(jnp.where, status == _RUNNING), updated, lane.parameters)
        return index + 1, _Lane(kept, objective, iterations, status), trace.at[index].set(objective)

    def unfinished(carry: tuple[Any, _Lane, Array]) -> Array:
        return (carry[0] < chunk) & (carry[1].status == _RUNNING)

    def advance(lane: _Lane) -> tuple[_Lane, Array]:
        trace = jnp.zeros(chunk, lane.objective.dtype)
        return jax.lax.while_loop(unfinished, step, (0, lane, trace))[1:]

    if len(batch.status) == 1:
        return take(advance(take(batch, 0)), None)
    # One start fills a CPU's vector units, and lanes taken in turn cost nothing once finished.
    return jax.vmap(advance)(batch) if batched else jax.lax.map(advance, batch)
