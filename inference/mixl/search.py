"""The search over covariance forms, sizes, trees and zeros, all judged by BIC."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product
from typing import NamedTuple, Self, TypeVar

import numpy as np

from omiczoo.inference.mixl import savings
from omiczoo.inference.mixl.batching import Batcher
from omiczoo.inference.mixl.moves import cross, resize
from omiczoo.inference.mixl.problem import Candidate, Problem
from omiczoo.inference.mixl.starts import Starts
from omiczoo.inference.mixl.state import State
from omiczoo.inference.mixl.subsets import select_level
from omiczoo.inference.mixl.tuning import Tuning
from omiczoo.inference.trees import stack, take
from omiczoo.models.mixl.gaussians import Gaussians, to_gaussians
from omiczoo.models.mixl.structure import COVARIANCES

Job = tuple[str, int]  # a covariance form and a number of leaves
J = TypeVar("J", bound=tuple[object, ...])


class Found(NamedTuple):
    tried: list[Candidate]  # the best run of each model
    best: Candidate
    starts: list[Candidate]  # the independent starts of the best model's form and size
    repeats: list[Candidate]  # what independent searches would have chosen


@dataclass(frozen=True)
class Search:
    """`groupings` is the paper's B. `tolerance` is for the last fit, of the model that won.

    With `prune`, a model is refined only while it could still win.
    """

    problem: Problem
    starts: int
    groupings: int
    sparse: bool
    tolerance: float
    max_iterations: int
    tuning: Tuning
    prune: bool = True
    batcher: Batcher | None = None

    def run(self, forms: Sequence[str], sizes: Sequence[int]) -> Found:
        maker = Starts(self.problem.sample, self.problem.covariance)
        starts, jobs = self._fit_starts(maker, forms, sizes)
        patience = max(self.tuning.patience // len(sizes), 2)
        flat = self._refine(starts, jobs, patience)
        jobs = self._contenders(flat, 0.5)
        paths = self._each(
            "Trees and zeros",
            jobs,
            lambda search, job: search._simplify(search._from_neighbours(flat, job)),
        )
        tried = {job: flat.get(job, starts[job])[:1] for job in product(forms, sizes)} | paths
        job = min(tried, key=lambda job: _best(tried[job]).bic)
        repeats: list[Candidate] = []
        if job[1] > 1 and not _best(tried[job]).failed:
            tried[job], repeats = self._repeat(maker, tried[job], min(patience, 4))
            # An independent search that did worse at this size might have chosen another.
            others = [fit for other, path in tried.items() if other != job for fit in path]
            repeats = [_best([fit, *others]) for fit in repeats]
        rough = _best(tried[job])
        best = self.problem.run.remember("mixl-best", Candidate, lambda: self._polish(rough))
        fits = [best if fit is rough else fit for path in tried.values() for fit in path]
        return Found(fits, best, starts[job], repeats)

    def _fit_starts(
        self, maker: Starts, forms: Sequence[str], sizes: Sequence[int]
    ) -> tuple[dict[Job, list[Candidate]], list[Job]]:
        """Fit starts in which no node is shared, and say which models are worth refining."""

        def fit(search: Self, job: Job, count: int, finalists: int) -> list[Candidate]:
            mixtures = maker.make(count, job[1], self.problem.run.generator(1, job[1]))
            starts = [self.problem.start(mixture, job[0]) for mixture in mixtures]
            if not self.prune:
                return search._converge(starts)
            rough = search._solve(starts, self.tuning.pilot, self.max_iterations)
            states = [fit.state for fit in rough[:finalists] if not fit.failed]
            final = search._converge(states) if states else []
            tally = {"starts": count, "collapsed": rough[0].collapsed}
            fits = [fit._replace(**tally) for fit in final] + rough[len(final) :]
            return sorted(fits, key=lambda fit: fit.bic)

        # Alternate large and small, so that two threads compile two capacities at once.
        ends = [size for pair in zip(sizes[::-1], sizes, strict=True) for size in pair]
        jobs, pilots = list(product(forms, ends[: len(sizes)])), {}
        if self.prune and len(jobs) > 1 and self.starts > self.tuning.pilot_starts:
            pilots = self._each(
                "Pilot starts",
                jobs,
                lambda search, job: fit(search, job, self.tuning.pilot_starts, 0),
            )
            jobs = self._contenders(pilots, 2)
        starts = self._each("Starts", jobs, lambda search, job: fit(search, job, self.starts, 2))
        return pilots | starts, self._contenders(starts, 1)

    def _refine(
        self, starts: dict[Job, list[Candidate]], jobs: list[Job], patience: int
    ) -> dict[Job, list[Candidate]]:
        """Give every model a few rounds of moves, and those still in the race all that help."""
        early = {job: starts[job] for job in jobs}
        if self.prune and len(jobs) > 1:
            early = self._each(
                "First moves", jobs, lambda search, job: search._evolve(starts[job], 1, 0, rounds=2)
            )
            jobs = self._contenders(early, 0.5)
        return early | self._each(
            "Split and merge", jobs, lambda search, job: search._evolve(early[job], patience)
        )

    def _contenders(self, flat: dict[Job, list[Candidate]], chances: float) -> list[Job]:
        """Leave out the models that luck, shared nodes and zeros together could not save."""
        best = {job: fits[0] for job, fits in flat.items() if not fits[0].failed}
        if not (self.prune and best):
            return list(flat)
        luck = chances * (
            self.tuning.chance_gap * self.problem.genes * len(self.problem.design.level) + 10
        )
        to_beat = _best(best.values()).bic + luck

        def could_win(fit: Candidate) -> bool:
            left = fit.bic - to_beat
            if left > 0 and self.sparse:
                left -= savings.from_zeros(self.problem, fit.state)
            return left <= 0 or left <= savings.from_joins(self.problem, fit.state)

        able = {job: could_win(fit) for job, fit in best.items()}

        def as_its_neighbours(form: str, size: int) -> bool:
            """Where every start collapsed, more starts or moves may yet find a fit."""
            gaps = {other: abs(other[1] - size) for other in able if other[0] == form}
            return not gaps or any(able[job] for job in gaps if gaps[job] == min(gaps.values()))

        return [job for job in flat if able.get(job) or as_its_neighbours(*job)]

    def _repeat(
        self, maker: Starts, path: list[Candidate], patience: int
    ) -> tuple[list[Candidate], list[Candidate]]:
        """Search the winning form and size afresh, and then cross what the searches found.

        Returns the best path of all, and the ends of the independent searches but their best.
        """
        form, size = path[0].state.structure.form, path[0].state.structure.leaves

        def afresh(search: Self, job: tuple[int]) -> list[Candidate]:
            mixtures = maker.scatter(self.starts, size, self._generator(4, form, size, *job))
            starts = [self.problem.start(mixture, form) for mixture in mixtures]
            fits = search._short_then_long(starts, self.tuning.population)
            return search._simplify(search._evolve(fits, patience, *job))

        def pooled(search: Self, job: tuple[int]) -> list[Candidate]:
            leaders = search._evolve([each[0] for each in paths], patience, *job)
            known = leaders[0].bic > _best(each[0] for each in paths).bic - self.tuning.same_bic
            return leaders[:1] if known else search._simplify(leaders)

        numbers = [(number,) for number in range(1, self.tuning.repeats + 2)]
        paths = [path, *self._each("Repeats", numbers[:-1], afresh).values()]
        (crossed,) = self._each("Crossing", numbers[-1:], pooled).values()
        ends = sorted(map(_best, paths), key=lambda fit: fit.bic)
        winner = min([*paths, crossed], key=lambda each: _best(each).bic)
        if _best(winner).bic < _best(path).bic - self.tuning.same_bic:
            tally = {"starts": path[0].starts, "collapsed": path[0].collapsed}
            path = [winner[0]._replace(**tally), *winner[1:]]
        return path, ends[1:]

    def _each(
        self, stage: str, jobs: list[J], work: Callable[[Self, J], list[Candidate]]
    ) -> dict[J, list[Candidate]]:
        """On a CPU, jobs are dealt out to the cores. On an accelerator, they advance together."""
        run = self.problem.run
        together = run.plan.batched and len(run.devices) == 1
        batcher = Batcher(self.problem.solve_together, len(jobs))
        search = replace(self, batcher=batcher if together else None)
        with run.progress(stage, len(jobs)) as advance:

            def step(job: J) -> list[Candidate]:
                name = "-".join(map(str, [*stage.split(), *job]))
                with batcher.job():
                    fits = run.remember(name, Candidate, lambda: stack(work(search, job)))
                advance(1)
                return [take(fits, index) for index in range(len(fits.bic))]

            threads = replace(run, cores=len(jobs)) if together else run
            return dict(zip(jobs, threads.map(step, jobs), strict=True))

    def _distinct(self, fits: Iterable[Candidate], most: int) -> list[Candidate]:
        """The best few fits that are not the same optimum. A failure is kept only if all failed."""
        best, *others = sorted(fits, key=lambda fit: fit.bic)
        kept = [best]
        for fit in others:
            if not fit.failed and fit.bic > kept[-1].bic + self.tuning.same_bic:
                kept.append(fit)
        return kept[:most]

    def _solve(self, starts: Sequence[State], tolerance: float, iterations: int) -> list[Candidate]:
        return (self.batcher or self.problem).solve(starts, tolerance, iterations)

    def _converge(self, starts: Sequence[State]) -> list[Candidate]:
        return self._solve(starts, max(self.tuning.rough, self.tolerance), self.max_iterations)

    def _short_then_long(self, starts: Sequence[State], finalists: int) -> list[Candidate]:
        """Short runs of EM, of which the best go on to converge (Biernacki et al. 2003)."""
        short = self._solve(
            starts, self.tuning.pilot, min(self.tuning.short_run, self.max_iterations)
        )
        final = self._converge([fit.state for fit in self._distinct(short, finalists)])
        return [fit._replace(starts=len(starts), collapsed=short[0].collapsed) for fit in final]

    def _polish(self, fit: Candidate) -> Candidate:
        if fit.failed:
            return fit
        (polished,) = self.problem.solve([fit.state], self.tolerance, self.max_iterations)
        if polished.failed:
            return fit._replace(converged=False)
        return polished._replace(starts=fit.starts, collapsed=fit.collapsed)

    def _generator(self, stage: int, form: str, *path: int) -> np.random.Generator:
        return self.problem.run.generator(stage, COVARIANCES.index(form), *path)

    def _evolve(
        self, starts: list[Candidate], patience: int, *repeat: int, rounds: int = 0
    ) -> list[Candidate]:
        """Split and merge the best fits (Ueda et al. 2000), and cross them, while that helps."""
        form, size = starts[0].state.structure.form, starts[0].state.structure.leaves
        generator = self._generator(2, form, size, *repeat)
        leaders, in_vain = self._distinct(starts, self.tuning.population), 0
        crossed: set[tuple[float, float]] = set()
        for _ in range((rounds or self.tuning.most_moves) if size > 1 else 0):
            before, source = (
                leaders[0].bic,
                leaders[in_vain % min(len(leaders), self.tuning.beam_width)],
            )
            pairs = [(a, b) for a, b in combinations(leaders, 2) if (a.bic, b.bic) not in crossed]
            pairs = pairs[: self.starts // 3]
            crossed |= {(a.bic, b.bic) for a, b in pairs}
            moves = [cross(_gaussians(a), _gaussians(b)) for a, b in pairs]
            moves += resize(_gaussians(source), size, self.starts - len(moves), generator)
            leaders = self._try(leaders, moves)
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
                source = _gaussians(leaders[form, other][0])
                own = self._try(own, resize(source, size, self.starts, generator))
        return own

    def _try(self, leaders: list[Candidate], moves: list[Gaussians]) -> list[Candidate]:
        """Add to the leaders whatever EM finds from the proposals."""
        best = leaders[0]
        starts = [self.problem.start(move, best.state.structure.form) for move in moves]
        moved = self._short_then_long(starts, 2)
        moved = [fit._replace(starts=best.starts, collapsed=best.collapsed) for fit in moved]
        return self._distinct([*leaders, *moved], self.tuning.population)

    def _simplify(self, leaders: list[Candidate]) -> list[Candidate]:
        """Join nodes, a level at a time, until BIC stops falling. Then look for zeros."""
        path, leaders = leaders[:1], leaders[: self.tuning.beam_width]
        if path[0].failed:
            return path
        for level in range(self.problem.design.levels - 1):
            while groupings := self._groupings(leaders, level):
                joined = self._distinct(
                    self._short_then_long(groupings, self.tuning.beam_width), self.tuning.beam_width
                )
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
        options = []
        for fit in leaders:
            price = savings.join_price(self.problem, fit.state, level)
            for cost, first, second in zip(
                *savings.join_costs(self.problem, fit.state, level), strict=True
            ):
                if cost < self.tuning.hopeless_join * price or not self.prune:
                    options.append((fit.bic + cost, first, second, fit.state))
        options.sort(key=lambda option: option[0])
        return [_join(state, level, int(a), int(b)) for _, a, b, state in options[: self.groupings]]

    def _select(self, dense: Candidate) -> Candidate:
        """Select at each level and refit, and go round again until the zeros stay the same."""
        best = current = dense
        for _ in range(self.tuning.most_selections):
            before = current
            for level in range(self.problem.design.levels):
                state = select_level(self.problem, current.state, level)
                if not np.array_equal(state.structure.active, current.state.structure.active):
                    (current,) = self._converge([state])
                    if current.failed:
                        return current if best is dense else best
                    best = _best([best, current])
            if current is before:
                break
        return best


def _best(fits: Iterable[Candidate]) -> Candidate:
    return min(fits, key=lambda fit: fit.bic)


def _gaussians(fit: Candidate) -> Gaussians:
    return to_gaussians(fit.state.parameters)


def _join(state: State, level: int, first: int, second: int) -> State:
    tree = state.structure.tree.copy()
    tree[level, tree[level] == second] = first
    return state._replace(structure=state.structure._replace(tree=tree))
