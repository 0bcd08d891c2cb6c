"""Runs of EM at the two tolerances of a search, and the choice among their ends."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from omiczoo.inference.mixl.batching import Batcher
from omiczoo.inference.mixl.problem import Candidate, Problem
from omiczoo.inference.mixl.state import State
from omiczoo.inference.mixl.tuning import Tuning
from omiczoo.models.mixl.gaussians import Gaussians


@dataclass(frozen=True)
class Solver:
    """Every method returns its fits best first."""

    problem: Problem
    tuning: Tuning
    max_iterations: int
    batcher: Batcher | None = None

    def sketch(self, starts: Sequence[State], iterations: int | None = None) -> list[Candidate]:
        most = min(iterations or self.max_iterations, self.max_iterations)
        return (self.batcher or self.problem).solve(starts, self.tuning.pilot, most)

    def converge(self, starts: Sequence[State]) -> list[Candidate]:
        return (self.batcher or self.problem).solve(starts, self.tuning.rough, self.max_iterations)

    def promising(self, starts: Sequence[State]) -> list[State]:
        """Short runs of EM pick the starts that are worth a long one (Biernacki et al. 2003)."""
        return [fit.state for fit in self.distinct(self.sketch(starts, self.tuning.short_run))]

    def distinct(self, fits: Iterable[Candidate]) -> list[Candidate]:
        """The best few fits that are not the same optimum. A failure is kept only if all failed."""
        best, *others = sorted(fits, key=lambda fit: fit.bic)
        kept = [best]
        for fit in others:
            if not fit.failed and fit.bic > kept[-1].bic + self.tuning.same_bic:
                kept.append(fit)
        return kept[: self.tuning.beam_width]

    def leaders(self, fits: Sequence[Candidate]) -> list[Candidate]:
        """`distinct` among independent starts, each with the tally of them all."""
        collapsed = sum(fit.failed for fit in fits)
        return [fit._replace(starts=len(fits), collapsed=collapsed) for fit in self.distinct(fits)]

    def fit(self, moves: list[Gaussians], form: str) -> Candidate:
        """The end of the most promising proposal."""
        starts = [self.problem.start(move, form) for move in moves]
        return self.sketch(self.promising(starts)[:1])[0]

    def improve(self, leaders: list[Candidate], moves: list[Gaussians]) -> list[Candidate]:
        """Add to the leaders whatever EM finds from the proposals, if it is another optimum."""
        best = leaders[0]
        moved = self.fit(moves, best.state.structure.form)
        if not moved.failed and abs(moved.bic - best.bic) < self.tuning.gain * self.problem.genes:
            return leaders
        return self.distinct(
            [*leaders, moved._replace(starts=best.starts, collapsed=best.collapsed)]
        )
