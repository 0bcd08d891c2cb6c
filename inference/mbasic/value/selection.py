"""Two-phase model selection: first the number of clusters, then how many of them are tied."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from omiczoo.inference.mbasic.observations import SEARCH_UNITS, Observations
from omiczoo.inference.mbasic.squarem import PASSES
from omiczoo.inference.mbasic.value import moves
from omiczoo.inference.mbasic.value.kernel import Kernel, State
from omiczoo.inference.mbasic.value.layout import MANY_UNITS, Data, place
from omiczoo.inference.mbasic.value.local_search import (
    LocalSearch,
    Solution,
    iterate_all,
    lanes,
    one_of,
    with_free_singletons,
)
from omiczoo.inference.mbasic.value.starts import EmissionStart
from omiczoo.inference.runtime import Run


class Options(NamedTuple):
    sizes: Sequence[int]
    ties: Int[np.ndarray, "ties conditions"]  # each numbers its groups of conditions from 0
    penalty: float  # what the criterion charges for a parameter, in nats
    starts: int
    tolerance: float
    max_iterations: int


class Candidate(NamedTuple):
    """One model that was tried, fitted to all the units."""

    solution: Solution
    clusters: int
    parameters: int

    def score(self, penalty: float) -> float:
        """Half of BIC or AIC."""
        return penalty * self.parameters - float(self.solution.log_likelihood)


def place_for_em(
    kernel: Kernel, observations: Observations, start: EmissionStart, clusters: int, run: Run
) -> Data:
    data = place(kernel.spec.emission, observations, clusters, run)
    return data._replace(limits=run.cast(start.limits))


def candidate(kernel: Kernel, solution: Solution, units: int) -> Candidate:
    clusters, samples = moves.size(solution.state), len(solution.state.parameters.shares)
    free = int((solution.state.ties[:clusters].max(axis=1) + 1).sum())
    return Candidate(
        solution, clusters, kernel.spec.count_parameters(samples, free, clusters, units)
    )


def search(
    kernel: Kernel,
    observations: Observations,
    data: Data,
    start: EmissionStart,
    options: Options,
    run: Run,
) -> list[Candidate]:
    """Fit every model of both phases. `data` is `observations`, placed for EM."""
    sample = data
    if observations.units > SEARCH_UNITS:
        chosen = np.sort(run.generator(3).choice(observations.units, SEARCH_UNITS, replace=False))
        few = run.from_first(Observations, partial(observations.subset, chosen))
        sample = place_for_em(kernel, few, start, max(options.sizes), run)
    searcher = LocalSearch(kernel, sample, run, start, max(options.sizes))
    finisher = _Finisher(kernel, data, run, options, sampled=sample is not data)

    rough = _over_sizes(searcher, options)
    tried = finisher.finish("clusters", rough)
    if len(options.ties):
        best = min(range(len(tried)), key=lambda index: tried[index].score(options.penalty))
        penalty = options.penalty * sample.rows.count / data.rows.count
        tried += finisher.finish("ties", _over_ties(searcher, rough[best], options.ties, penalty))
    return tried


def _over_sizes(searcher: LocalSearch, options: Options) -> list[Solution]:
    """Walk down the sizes by merging, then back up wherever splitting does better."""
    run, sizes = searcher.run, options.sizes
    found: dict[int, Solution] = {}

    def downwards(size: int) -> Solution:
        if size + 1 in found:
            return searcher.improve(searcher.shrunk(found[size + 1]), patience=1)
        return searcher.from_scratch(size, options.starts)

    def upwards(size: int) -> Solution:
        grown = searcher.grown(found[size - 1])
        if grown.log_likelihood <= found[size].log_likelihood:
            return found[size]
        return searcher.improve(grown, patience=1)

    steps = [(downwards, size) for size in reversed(sizes)]
    steps += [(upwards, size) for size in sizes if size - 1 in sizes]
    with run.progress("Searching for clusters", len(steps)) as advance:
        for step, size in steps:
            found[size] = run.remember(f"{step.__name__}-{size}", Solution, partial(step, size))
            advance(1)
    return [found[size] for size in sizes]


def _over_ties(
    searcher: LocalSearch, solution: Solution, ties: np.ndarray, penalty: float
) -> list[Solution]:
    path, clusters = [solution], moves.size(solution.state)
    with searcher.run.progress("Tying clusters", clusters) as advance:
        for tied in range(clusters):
            step = partial(searcher.tie_one_more, path[-1], ties, penalty)
            path.append(searcher.run.remember(f"tying-{tied}", Solution, step))
            advance(1)
    return path[1:]


@dataclass(frozen=True)
class _Finisher:
    """Takes rough fits to convergence, on all the units."""

    kernel: Kernel
    data: Data
    run: Run
    options: Options
    sampled: bool

    def finish(self, phase: str, rough: list[Solution]) -> list[Candidate]:
        """The plan's batches of models share a call, and a step of the checkpoint."""
        size = lanes(self.data, rough[0].state, len(rough), self.run)
        with self.run.progress("Converging", len(rough)) as advance:

            def batch(first: int) -> list[Solution]:
                states = [solution.state for solution in rough[first : first + size]]
                name = f"{phase}-{first}-{len(states)}"
                ends = self.run.remember(name, Solution, partial(self._converge, states))
                advance(len(states))
                return [one_of(ends, index) for index in range(len(states))]

            each = self.run.map if self.data.rows.count < MANY_UNITS else map
            batches = list(each(batch, range(0, len(rough), size)))
        return [
            candidate(self.kernel, end, self.data.rows.count) for ends in batches for end in ends
        ]

    def _converge(self, states: list[State]) -> Solution:
        if self.sampled:
            widen = partial(with_free_singletons, self.kernel, self.data)
            states = [state._replace(parameters=widen(state.parameters)) for state in states]
        steps = -(-self.options.max_iterations // PASSES)
        return iterate_all(self.kernel, self.data, self.run, states, self.options.tolerance, steps)
