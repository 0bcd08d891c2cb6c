"""The best fit of one size: several starts, then split-and-merge EM (Ueda et al., 2000)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from omiczoo.inference.em import run_em
from omiczoo.inference.kmeans import k_means
from omiczoo.inference.mbasic.squarem import PASSES
from omiczoo.inference.mbasic.value import moves
from omiczoo.inference.mbasic.value.e_step import Units, describe, fit_free_singletons
from omiczoo.inference.mbasic.value.kernel import Kernel, State
from omiczoo.inference.mbasic.value.layout import MANY_UNITS, Data, bytes_per_unit
from omiczoo.inference.mbasic.value.starts import EmissionStart
from omiczoo.inference.runtime import Run
from omiczoo.inference.trees import stack, take, to_host
from omiczoo.models.mbasic.value.density import Parameters

_ROUGH = 5e-5  # nats for each unit: the tolerance while searching
_ONE_CLUSTER_STEPS = 3
_TRIAL_STEPS = 6
_SETTLING_STEPS = 40
_TRIALS = 2  # at a time; fixed, so that the result does not depend on the cores
_PATIENCE = 3  # batches of trials that may fail in a row


class Solution(NamedTuple):
    state: State
    log_likelihood: Any
    iterations: Any
    converged: Any
    trace: Float[np.ndarray, " steps"]


def describe_units(kernel: Kernel, data: Data, parameters: Parameters) -> Units:
    blocked = describe(kernel.spec, data, parameters)
    return Units(*map(data.rows.join, blocked))


def with_free_singletons(kernel: Kernel, data: Data, parameters: Parameters) -> Parameters:
    """Give free singletons their own probabilities for these data."""
    if kernel.spec.singletons != "free":
        return parameters
    return parameters._replace(
        own=to_host(fit_free_singletons(kernel.spec, data, parameters._replace(own=None)))
    )


def iterate(
    kernel: Kernel, data: Data, run: Run, states: Sequence[State], tolerance: float, steps: int
) -> Solution:
    """Run EM from each state, and return the best. `tolerance` is for each unit."""
    ends = iterate_all(kernel, data, run, states, tolerance, steps)
    return one_of(ends, int(np.argmax(ends.log_likelihood)))


def iterate_all(
    kernel: Kernel, data: Data, run: Run, states: Sequence[State], tolerance: float, steps: int
) -> Solution:
    """Where EM ends from each state, stacked."""
    ends = run_em(
        kernel,
        data,
        run.cast(stack(states)),
        run,
        tolerance=tolerance * data.rows.count,
        max_iterations=steps,
        lanes=lanes(data, states[0], len(states), run),
        chunk=16 if run.plan.batched else 4 if data.rows.count < MANY_UNITS else 1,
    )
    iterations = PASSES * ends.iterations
    return Solution(ends.parameters, ends.objective, iterations, ends.converged, ends.trace)


def one_of(stacked: Solution, index: int) -> Solution:
    solution = take(stacked, index)
    return solution._replace(trace=solution.trace[: solution.iterations // PASSES])


def lanes(data: Data, state: State, jobs: int, run: Run) -> int:
    """How many runs of EM share a compiled call."""
    clusters, conditions = state.ties.shape
    return run.plan.batch(1, jobs, data.rows.weight.shape[1] * bytes_per_unit(conditions, clusters))


@dataclass(frozen=True)
class LocalSearch:
    """Fits one set of units roughly. Every model has `capacity` clusters, to share code."""

    kernel: Kernel
    data: Data
    run: Run
    start: EmissionStart
    capacity: int

    def from_scratch(self, clusters: int, starts: int) -> Solution:
        base, points = self._one_cluster_fit

        def seed(index: int) -> State:
            centres, sizes = k_means(points, clusters, self.run.generator(0, clusters, index))
            profiles = moves.soften(
                centres.reshape(clusters, *base.profiles.shape[1:]).astype(float)
            )
            return self._arrange(base, profiles, (sizes + 1) / (sizes + 1).sum(), 0.1)

        return self.improve(self._best(self.run.map(seed, range(starts)), _TRIAL_STEPS))

    def shrunk(self, larger: Solution) -> Solution:
        """The best quick fit with one cluster fewer."""
        removals = self._proposer(larger.state).removals()
        return self._try(larger.state, [[move] for move in removals[:_TRIALS]])

    def grown(self, smaller: Solution) -> Solution:
        """The best quick fit with one cluster more."""
        generator = self.run.generator(1, moves.size(smaller.state))
        additions = self._proposer(smaller.state).additions(generator)
        return self._try(smaller.state, [[move] for move in additions[:_TRIALS]])

    def improve(self, solution: Solution, patience: int = _PATIENCE) -> Solution:
        """Trade one cluster for another elsewhere, until no such trade helps."""
        clusters = moves.size(solution.state)
        worthwhile = max(1, 10 * _ROUGH * self.data.rows.count)
        for attempt in range(2 * clusters + 10):
            if not solution.converged:
                solution = self._best([solution.state], _SETTLING_STEPS)
            proposer = self._proposer(solution.state)
            additions = proposer.additions(self.run.generator(2, clusters, attempt))
            trades = moves.exchanges(additions, proposer.removals(), patience * _TRIALS)
            batches = (trades[first : first + _TRIALS] for first in range(0, len(trades), _TRIALS))
            trials = (self._try(solution.state, batch) for batch in batches)
            target = solution.log_likelihood + worthwhile
            better = next((trial for trial in trials if trial.log_likelihood > target), None)
            if better is None:
                break
            solution = better
        return solution

    def tie_one_more(
        self, solution: Solution, ties: Int[np.ndarray, "ties conditions"], penalty: float
    ) -> Solution:
        """Tie the untied cluster that does best by it, at `penalty` nats for each parameter."""
        state, proposer = solution.state, self._proposer(solution.state)
        conditions, states = state.parameters.profiles.shape[1:]
        profiles, gains = map(np.array, zip(*map(proposer.tied, ties), strict=True))
        saved = (conditions - 1 - ties.max(axis=1, keepdims=True)) * (states - 1)
        untied = state.ties[: gains.shape[1]].max(axis=1) == conditions - 1
        worth = np.where(untied, gains + penalty * saved, -np.inf)
        tie, cluster = np.unravel_index(worth.argmax(), worth.shape)
        tied = to_host(state)
        tied.ties[cluster], tied.parameters.profiles[cluster] = ties[tie], profiles[tie, cluster]
        return self._best([tied], _SETTLING_STEPS)

    @cached_property
    def _one_cluster_fit(self) -> tuple[Parameters, Float[np.ndarray, "units features"]]:
        """The parameters and each unit's states, after a few steps with a single cluster."""
        conditions = self.data.rows.blocks.measured.shape[1]
        states = self.kernel.spec.emission.states
        even = np.full((1, conditions, states), 1 / states)
        state = self._arrange(self.start.parameters, even, np.ones(1), 0)
        parameters = with_free_singletons(self.kernel, self.data, self.run.cast(state.parameters))
        # Describing the start is of no use, except that it compiles while EM does.
        jobs: tuple[Callable[[], Any], ...] = (
            partial(self._best, [state._replace(parameters=parameters)], _ONE_CLUSTER_STEPS),
            partial(describe_units, self.kernel, self.data, parameters),
        )
        solution = self.run.map(lambda job: job(), jobs)[0]
        warmed = solution.state.parameters
        posterior = describe_units(self.kernel, self.data, warmed).states
        return warmed, np.ascontiguousarray(posterior.reshape(conditions * states, -1).T)

    def _arrange(self, base: Parameters, profiles: Any, weights: Any, singletons: float) -> State:
        groups = self.kernel.spec.singleton_groups
        alone = np.full(groups, singletons / max(groups, 1))
        return moves.arrange(base, profiles, weights, alone, self.capacity)

    def _proposer(self, state: State) -> moves.Proposer:
        return moves.Proposer(
            state, lambda parameters: describe_units(self.kernel, self.data, parameters)
        )

    def _try(self, state: State, trials: Sequence[Sequence[moves.Move]]) -> Solution:
        return self._best(
            [moves.apply(state, trial, self.capacity) for trial in trials], _TRIAL_STEPS
        )

    def _best(self, states: Sequence[State], steps: int) -> Solution:
        return iterate(self.kernel, self.data, self.run, states, _ROUGH, steps)
