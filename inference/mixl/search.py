"""The search over covariance forms, sizes, trees and zeros, all judged by BIC.

On real data many clusterings fit about equally well, and random starts would pick among them by
chance. So the main search follows the data alone. Random starts then check it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple, TypeVar

import numpy as np

from omiczoo.inference.mixl import savings
from omiczoo.inference.mixl.batching import Batcher
from omiczoo.inference.mixl.moves import merges, splits
from omiczoo.inference.mixl.problem import Candidate, Packed, Problem, best_of
from omiczoo.inference.mixl.simplify import simplify
from omiczoo.inference.mixl.solver import Solver
from omiczoo.inference.mixl.starts import Starts
from omiczoo.inference.trees import take
from omiczoo.models.mixl.gaussians import Gaussians

Job = tuple[str, int]  # a covariance form and a number of leaves
Fits = dict[Job, list[Candidate]]
J = TypeVar("J", bound=tuple[object, ...])


class Found(NamedTuple):
    tried: list[Candidate]  # the best run of each model
    best: Candidate
    single: Candidate  # the best model with one leaf, which the clusters must beat
    starts: list[Candidate]  # random starts of the best model's form and size
    repeats: list[Candidate]  # where searches from the best of those ended
    rivalled: bool  # one of those fits about as well as the main search's


@dataclass(frozen=True)
class Search:
    """`groupings` is the paper's B. `tolerance` is for the last fit, of the model that won.

    With `prune`, a model is refined only while it could still win.
    """

    solver: Solver
    starts: int
    groupings: int
    sparse: bool
    tolerance: float
    prune: bool = True

    @property
    def problem(self) -> Problem:
        return self.solver.problem

    def run(self, forms: Sequence[str], sizes: Sequence[int]) -> Found:
        maker = Starts(self.problem.sample, self.problem.covariance, self.solver.tuning.whitening)
        flat = self._split_and_merge(self._descend(maker, forms, sizes), sizes)
        asked = {job: flat[job] for job in product(forms, sizes)}
        tried = {job: fits[:1] for job, fits in asked.items()} | self._each(
            "Trees and zeros",
            self._contenders(asked)[: self.solver.tuning.finalists if self.prune else None],
            lambda solver, job: self._simplify(solver, flat[job]),
        )
        job = min(tried, key=lambda job: best_of(tried[job]).bic)
        starts, repeats = self._repeat(maker, job)
        margin = self._error if self.prune else self.solver.tuning.same_bic
        if repeats and best_of(repeats).bic < flat[job][0].bic - margin:
            leaders = self.solver.distinct(repeats)
            path = self._each("Better", [job], lambda solver, _: self._simplify(solver, leaders))
            tried[job] = min(tried[job], path[job], key=lambda path: best_of(path).bic)
        rough = best_of(tried[job])
        best = self.problem.run.remember("mixl-best", Candidate, lambda: self._polish(rough))
        fits = [best if fit is rough else fit for path in tried.values() for fit in path]
        single = best_of(flat[form, 1][0] for form in forms)
        # A repeat that is stuck far behind casts no doubt, if another got as far as the winner.
        rivals = [fit for fit in repeats if fit.bic < flat[job][0].bic + self._error]
        return Found(fits, best, single, starts, rivals or repeats, bool(rivals))

    def keeping(self, found: Found, leaves: np.ndarray) -> Found:
        """Fit the best model again with only these leaves. With one or none, take the single."""
        start, form = found.single.gaussians, found.single.state.structure.form
        if leaves.sum() > 1:
            start, form = take(found.best.gaussians, leaves), found.best.state.structure.form
            start.weights[:] *= found.best.gaussians.weights.sum() / start.weights.sum()

        def refit(solver: Solver, _: Job) -> list[Candidate]:
            path = self._simplify(solver, solver.sketch([self.problem.start(start, form)]))
            return [self._polish(best_of(path))]

        ((best,),) = self._each("Fewer clusters", [(form, len(start.weights))], refit).values()
        return found if best.failed else found._replace(tried=[*found.tried, best], best=best)

    def _polish(self, fit: Candidate) -> Candidate:
        if fit.failed:
            return fit
        (polished,) = self.problem.solve([fit.state], self.tolerance, self.solver.max_iterations)
        if polished.failed:
            return fit._replace(converged=False)
        return polished._replace(starts=fit.starts, collapsed=fit.collapsed)

    @property
    def _error(self) -> float:
        """About the standard error of the difference in BIC between two unlike clusterings."""
        return 2 * np.sqrt(self.problem.genes * len(self.problem.design.level))

    def _descend(self, maker: Starts, forms: Sequence[str], sizes: Sequence[int]) -> Fits:
        """From each of Ward's trees, fit one leaf more than is asked for, and merge downwards."""
        ladder = sorted({1, *range(max(sizes[0] - 1, 1), sizes[-1] + 2)}, reverse=True)

        def descend(solver: Solver, job: tuple[str, int]) -> list[Candidate]:
            form, view = job
            path: list[Candidate] = []
            for size in ladder:
                above = path and not path[-1].failed and path[-1].size == size + 1
                start = merges(path[-1].gaussians, 1) if above else [maker.cut(view, size)]
                path += solver.sketch([self.problem.start(start[0], form)])
            return path

        paths = self._each("Starts", list(product(forms, range(maker.views))), descend)
        fits: Fits = {}
        for (form, _), path in paths.items():
            for fit in path:
                fits.setdefault((form, fit.size), []).append(fit)
        return {job: self.solver.leaders(each) for job, each in fits.items()}

    def _split_and_merge(self, flat: Fits, sizes: Sequence[int]) -> Fits:
        """Each size tries the best fits of the sizes next to it (Ueda et al. 2000), while new."""
        used: set[tuple[Job, float]] = set()
        for round_ in range(self.solver.tuning.most_rounds):
            asked = {job: flat[job] for job in flat if job[1] in sizes}
            # Moves help some forms far more than others, so the best size of each stays in.
            racing = self._contenders(asked) + [
                min((job for job in asked if job[0] == form), key=lambda job: flat[job][0].bic)
                for form, _ in asked
            ]
            near = {(form, size + step) for form, size in racing for step in (-1, 0, 1)}
            sources: Fits = {}
            for form, size in sorted(near & set(flat)):
                around = [
                    flat[form, other][0] for other in (size - 1, size + 1) if (form, other) in flat
                ]
                new = [
                    fit for fit in around if not fit.failed and ((form, size), fit.bic) not in used
                ]
                if new and size > 1:
                    sources[form, size] = new
                    used |= {((form, size), fit.bic) for fit in new}
            if not sources:
                break

            def improve(
                solver: Solver, job: Job, sources: Fits = sources, flat: Fits = flat
            ) -> list[Candidate]:
                moves = [move for fit in sources[job] for move in self._resized(fit, job[1])]
                return solver.improve(flat[job], moves) if moves else flat[job]

            flat = flat | self._each(f"Split and merge {round_ + 1}", list(sources), improve)
        return flat

    def _resized(self, fit: Candidate, size: int) -> list[Gaussians]:
        count = self.solver.tuning.proposals
        if fit.size > size:
            return merges(fit.gaussians, count)
        return splits(fit.gaussians, self.problem.sample, count)

    def _contenders(self, flat: Fits) -> list[Job]:
        """The models that luck, shared nodes and zeros together could save, likeliest first."""
        best = {job: fits[0] for job, fits in flat.items() if not fits[0].failed}
        if not (self.prune and best):
            return list(flat)
        hoped = {
            job: fit.bic
            - self.solver.tuning.hope * savings.from_joins(self.problem, fit.state)
            - (savings.from_zeros(self.problem, fit.state) if self.sparse else 0)
            for job, fit in best.items()
        }
        to_beat = min(hoped.values()) + self._error * self.solver.tuning.luck
        ranked = sorted(hoped, key=hoped.__getitem__)
        return [job for job in ranked if hoped[job] <= to_beat][: self.solver.tuning.racing]

    def _simplify(self, solver: Solver, leaders: list[Candidate]) -> list[Candidate]:
        return simplify(solver, leaders, self.groupings, sparse=self.sparse, prune=self.prune)

    def _repeat(self, maker: Starts, job: Job) -> tuple[list[Candidate], list[Candidate]]:
        """Fit random starts of one form and size, and give the best of them a few moves."""
        form, size = job
        mixtures = maker.scatter(self.starts, size, self.problem.run.generator(1, size))
        ends = self._each(
            "Random starts",
            [(number,) for number in range(self.starts)],
            lambda solver, job: solver.sketch(
                [self.problem.start(mixtures[job[0]], form)], 2 * solver.tuning.short_run
            ),
        )
        starts = sorted((fit for (fit,) in ends.values()), key=lambda fit: fit.bic)
        count = self.solver.tuning.repeats

        def climb(solver: Solver, job: tuple[int]) -> list[Candidate]:
            leaders = solver.sketch([starts[job[0]].state])
            for _ in range(solver.tuning.most_rounds if size > 1 else 0):
                before = leaders[0]
                if before.failed:
                    break
                moves = self._resized(before, size + 1)
                if moves and not (larger := solver.fit(moves, form)).failed:
                    leaders = solver.improve(leaders, self._resized(larger, size))
                if leaders[0] is before:
                    break
            return solver.converge([leaders[0].state])

        jobs = [(number,) for number, fit in enumerate(starts[:count]) if not fit.failed]
        return starts, [fits[0] for fits in self._each("Repeats", jobs, climb).values()]

    def _each(
        self, stage: str, jobs: list[J], work: Callable[[Solver, J], list[Candidate]]
    ) -> dict[J, list[Candidate]]:
        """On a CPU, jobs are dealt out to the cores. On an accelerator, they advance together."""
        run = self.problem.run
        together = run.plan.batched and len(run.devices) == 1
        batcher = Batcher(self.problem.solve_together, len(jobs))
        solver = replace(self.solver, batcher=batcher if together else None)
        with run.progress(stage, len(jobs)) as advance:

            def step(job: J) -> list[Candidate]:
                name = "-".join(map(str, [*stage.split(), *job]))
                with batcher.job():
                    fits = run.remember(name, Packed, lambda: self.problem.pack(work(solver, job)))
                advance(1)
                return self.problem.unpack(fits)

            threads = replace(run, cores=len(jobs)) if together else run
            return dict(zip(jobs, threads.map(step, jobs), strict=True))
