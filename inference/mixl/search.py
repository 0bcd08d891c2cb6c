"""The search over covariance forms, sizes, trees and zeros, all judged by BIC."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from omiczoo.inference.mixl.moves import merge_costs, resize
from omiczoo.inference.mixl.problem import Candidate, Problem
from omiczoo.inference.mixl.starts import Starts
from omiczoo.inference.mixl.state import State
from omiczoo.inference.mixl.subsets import select_level
from omiczoo.inference.trees import stack, take
from omiczoo.models.mixl.density import Gaussians, to_gaussians
from omiczoo.models.mixl.structure import COVARIANCES, Structure, count_parameters

Job = tuple[str, int]  # a covariance form and a number of leaves

_ROUGH = 3e-5  # the tolerance, per gene, at which models are compared
_SHORT_RUN = 15  # iterations after which only the leading proposals go on
_BEAM_WIDTH = 3  # how many distinct fits seed the next step
_MOST_MOVES = 40  # rounds of split and merge at one size
_PATIENCE = 24  # rounds in vain, shared among the sizes: those of a range also help each other
_MOST_SELECTIONS = 5
_SAME_BIC = 0.5
_CHANCE_GAP = 0.1  # the BIC per gene by which one form's starts may trail another's by chance


class Found(NamedTuple):
    tried: list[Candidate]  # the best run of each model
    best: Candidate
    starts: list[Candidate]  # the independent starts of the best model's form and size


@dataclass(frozen=True)
class Search:
    """`groupings` is the paper's B. `tolerance` is for the last fit, of the model that won."""

    problem: Problem
    starts: int
    groupings: int
    sparse: bool
    tolerance: float
    max_iterations: int

    def run(self, forms: Sequence[str], sizes: Sequence[int]) -> Found:
        # Alternate large and small, so that two threads compile two capacities at once.
        ends = [size for pair in zip(sizes[::-1], sizes, strict=True) for size in pair]
        jobs = list(product(forms, ends[: len(sizes)]))
        made = self._make_starts(sizes)
        starts = self._each("Starts", jobs, lambda job: self._start(made[job[1]], job[0]))
        jobs = self._prune({job: fits[0] for job, fits in starts.items()})
        patience = max(_PATIENCE // len(sizes), 2)
        flat = self._each(
            "Split and merge", jobs, lambda job: self._split_and_merge(starts[job], patience)
        )
        paths = self._each(
            "Trees and zeros", jobs, lambda job: self._simplify(self._from_neighbours(flat, job))
        )
        tried = [
            (job, fit) for job in product(forms, sizes) for fit in paths.get(job, starts[job][:1])
        ]
        place = int(np.argmin([fit.bic for _, fit in tried]))
        job, best = tried[place]
        best = self.problem.run.remember("mixl-best", Candidate, lambda: self._polish(best))
        tried[place] = job, best
        return Found([fit for _, fit in tried], best, starts[job])

    def _each(
        self, stage: str, jobs: list[Job], work: Callable[[Job], list[Candidate]]
    ) -> dict[Job, list[Candidate]]:
        run = self.problem.run
        with run.progress(stage, len(jobs)) as advance:

            def step(job: Job) -> list[Candidate]:
                name = f"{stage}-{job[0]}-{job[1]}".replace(" ", "-")
                fits = run.remember(name, Candidate, lambda: stack(work(job)))
                advance(1)
                return [take(fits, index) for index in range(len(fits.bic))]

            return dict(zip(jobs, run.map(step, jobs), strict=True))

    def _converge(self, starts: Sequence[State]) -> list[Candidate]:
        return self.problem.solve(starts, max(_ROUGH, self.tolerance), self.max_iterations)

    def _short_then_long(self, starts: Sequence[State], finalists: int) -> list[Candidate]:
        """Short runs of EM, of which the best go on to converge (Biernacki et al. 2003)."""
        short = self.problem.solve(starts, _ROUGH, min(_SHORT_RUN, self.max_iterations))
        final = self._converge([fit.state for fit in _distinct(short, finalists)])
        return [fit._replace(starts=len(starts), collapsed=short[0].collapsed) for fit in final]

    def _polish(self, fit: Candidate) -> Candidate:
        if fit.failed:
            return fit
        (polished,) = self.problem.solve([fit.state], self.tolerance, self.max_iterations)
        if polished.failed:
            return fit._replace(converged=False)
        return polished._replace(starts=fit.starts, collapsed=fit.collapsed)

    def _generator(self, stage: int, form: str, size: int) -> np.random.Generator:
        return self.problem.run.generator(stage, COVARIANCES.index(form), size)

    def _make_starts(self, sizes: Sequence[int]) -> dict[int, list[Gaussians]]:
        maker, made = Starts(self.problem.sample, self.problem.covariance), {}
        for size in sizes:
            generator = self.problem.run.generator(1, size)
            made[size] = [maker.make(index, size, generator) for index in range(self.starts)]
        return made

    def _start(self, mixtures: list[Gaussians], form: str) -> list[Candidate]:
        """Fit independent starts in which no node is shared."""
        return self._converge([self.problem.start(gaussians, form) for gaussians in mixtures])

    def _prune(self, flat: dict[Job, Candidate]) -> list[Job]:
        """Leave out the forms that sharing nodes and dropping coefficients could not save.

        A form must be able to win overall. At each size it must also be able to catch the best
        form there, through its covariances alone, since all forms save alike on coefficients.
        """
        to_beat = min(fit.bic for fit in flat.values())
        alive = {job: fit for job, fit in flat.items() if not fit.failed}
        able = {
            job[0]
            for job, fit in alive.items()
            if fit.bic - self._saving(fit.state.structure, self.sparse) <= to_beat
        }
        hopeless = {form for form, _ in alive} - able

        def can_catch_up(fit: Candidate, size: int) -> bool:
            rival = min(other.bic for job, other in flat.items() if job[1] == size)
            none_active = fit.state.structure._replace(active=fit.state.structure.active & False)
            return (
                fit.bic - self._saving(none_active, False)
                <= rival + _CHANCE_GAP * self.problem.genes
            )

        # Where every start collapsed, splitting and merging may yet find a fit.
        return [
            (form, size)
            for (form, size), fit in flat.items()
            if form not in hopeless and (fit.failed or can_catch_up(fit, size))
        ]

    def _split_and_merge(self, starts: list[Candidate], patience: int) -> list[Candidate]:
        """Split and merge the best fits while that helps."""
        form, size = starts[0].state.structure.form, starts[0].state.structure.leaves
        generator = self._generator(2, form, size)
        leaders, in_vain = _distinct(starts, _BEAM_WIDTH), 0
        for _ in range(_MOST_MOVES if size > 1 else 0):
            before = leaders[0].bic
            leaders = self._move(leaders, leaders[in_vain % len(leaders)], generator)
            in_vain = 0 if leaders[0].bic < before - 1 else in_vain + 1
            if in_vain >= min(patience, 2 * size):
                break
        return leaders

    def _from_neighbours(self, leaders: dict[Job, list[Candidate]], job: Job) -> list[Candidate]:
        """Try to improve the fits of one size from the best fits of the sizes next to it."""
        (form, size), generator = job, self._generator(3, *job)
        own = leaders[form, size]
        for other in (size - 1, size + 1):
            if (form, other) in leaders:
                own = self._move(own, leaders[form, other][0], generator)
        return own

    def _move(
        self, leaders: list[Candidate], source: Candidate, generator: np.random.Generator
    ) -> list[Candidate]:
        """Add to the leaders whatever splitting and merging `source` finds."""
        best = leaders[0]
        form, size = best.state.structure.form, best.state.structure.leaves
        moves = resize(to_gaussians(source.state.parameters), size, self.starts, generator)
        moved = self._short_then_long([self.problem.start(move, form) for move in moves], 2)
        moved = [fit._replace(starts=best.starts, collapsed=best.collapsed) for fit in moved]
        return _distinct([*leaders, *moved], _BEAM_WIDTH)

    def _saving(self, structure: Structure, zeros: bool) -> float:
        """The BIC saved if sharing every node, and `zeros` everywhere, cost no likelihood."""
        tree = np.vstack([0 * structure.tree[:-1], structure.tree[-1:]])
        least = structure._replace(tree=tree, active=structure.active & (not zeros))
        before, after = (count_parameters(each, self.problem.design) for each in (structure, least))
        return (before - after) * np.log(self.problem.genes)

    def _simplify(self, leaders: list[Candidate]) -> list[Candidate]:
        """Join nodes, a level at a time, until BIC stops falling. Then look for zeros."""
        path = leaders[:1]
        if path[0].failed:
            return path
        for level in range(self.problem.design.levels - 1):
            while groupings := self._groupings(leaders, level):
                joined = _distinct(self._short_then_long(groupings, _BEAM_WIDTH), _BEAM_WIDTH)
                path.append(joined[0])
                if joined[0].bic >= leaders[0].bic:
                    break
                leaders = joined
        # Zeros can tip a small cluster into collapse, and then the next best fit gets its turn.
        for leader in leaders if self.sparse else []:
            sparse = self._select(leader)
            if not sparse.failed:
                return path if sparse is leader else [*path, sparse]
        return path

    def _groupings(self, leaders: list[Candidate], level: int) -> list[State]:
        """The most promising distinct ways to join two sibling nodes in one of the fits."""
        seen = np.sum(self.problem.design.level <= level)
        options = []
        for fit in leaders:
            tree = fit.state.structure.tree
            weights, means, covariances = to_gaussians(fit.state.parameters)
            weights = np.bincount(tree[level], weights, len(weights))
            nodes = Gaussians(weights, means[:, :seen], covariances[:, :seen, :seen])
            siblings = np.all(tree[:level, :, None] == tree[:level, None], axis=0)
            first, second = np.nonzero(np.triu(siblings & (np.outer(weights, weights) > 0), 1))
            costs = fit.bic + 2 * self.problem.genes * merge_costs(nodes, first, second)
            options += [(*option, fit.state) for option in zip(costs, first, second, strict=True)]
        options.sort(key=lambda option: option[0])
        return [_join(state, level, int(a), int(b)) for _, a, b, state in options[: self.groupings]]

    def _select(self, dense: Candidate) -> Candidate:
        """Select at each level and refit, and go round again until the zeros stay the same."""
        best = current = dense
        for _ in range(_MOST_SELECTIONS):
            before = current
            for level in range(self.problem.design.levels):
                state = select_level(self.problem, current.state, level)
                if not np.array_equal(state.structure.active, current.state.structure.active):
                    (current,) = self._converge([state])
                    if current.failed:
                        return current if best is dense else best
                    best = min(best, current, key=lambda fit: fit.bic)
            if current is before:
                break
        return best


def _join(state: State, level: int, first: int, second: int) -> State:
    tree = state.structure.tree.copy()
    tree[level, tree[level] == second] = first
    return state._replace(structure=state.structure._replace(tree=tree))


def _distinct(fits: Iterable[Candidate], most: int) -> list[Candidate]:
    """The best few fits that are not the same optimum. A failed fit is kept only if all failed."""
    best, *others = sorted(fits, key=lambda fit: fit.bic)
    kept = [best]
    for fit in others:
        if not fit.failed and fit.bic > kept[-1].bic + _SAME_BIC:
            kept.append(fit)
    return kept[:most]
