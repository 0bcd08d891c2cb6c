"""Follow the solution down a grid of penalties, for a table and all its folds at once."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, UInt8

from omiczoo.inference.loglinear.folds import enough_folds
from omiczoo.inference.loglinear.full.solver import Limits, Outcome, Penalty, Position, Split, solve
from omiczoo.inference.runtime import Advance, Run, silent
from omiczoo.models.loglinear.full.design import Terms
from omiczoo.models.loglinear.full.simulate import cell_log_probabilities

MAX_ITERATIONS = 50_000
SMALL_TABLE = 4096  # cells; up to here a solve is so short that the cost of a call matters
_FLAT = 1e-4  # in the held-out log-likelihood of an observation
_SINGLE_PRECISION = 1e-4  # the smallest λ that it can resolve
_TRACKED = 256  # coefficients whose whole path is kept
_NO_PROGRESS = partial(silent, "")


class _Pace(NamedTuple):
    steps_per_decade: int
    tolerance: float  # KKT residual, as a share of the penalty
    patience: int  # steps past the best penalty
    stride: int  # the most penalties that one call solves
    final: float  # the tolerance of the chosen solution
    burst: int  # the most iterations for a penalty in one call


_FINE = _Pace(10, 0.01, 3, 16, 1e-8, MAX_ITERATIONS)
# The steps past the best cost the most, and this tolerance moves a score by about 10⁻⁴.
# On one core, XLA frees a loop's scratch only when the call ends, so the calls are kept short.
_COARSE = _Pace(5, 0.05, 1, 1, 1e-3, 500)


class Path(NamedTuple):
    """Split 0 is the whole table, and the others are folds."""

    sizes: Float[np.ndarray, " step"]  # λ, falling
    candidate: Bool[np.ndarray, " step"]  # False where a step only leads up to a given λ
    held_out: Float[np.ndarray, "step fold"]
    residual: Float[np.ndarray, " step"]  # the worst over the splits
    solved: Bool[np.ndarray, " step"]
    active: Int[np.ndarray, " step"]  # terms in the whole table's solution
    best: Int[np.ndarray, ""]
    coefficients: Float[np.ndarray, " coefficient"]  # at the best step
    tracked: Int[np.ndarray, " tracked"]  # the coefficients that grow largest
    trace: Float[np.ndarray, "step tracked"]
    supports: UInt8[np.ndarray, "step split packed"] | None  # the terms in each solution

    @property
    def score(self) -> float:
        return float(self.held_out[self.best].mean()) if self.held_out.size else np.nan


@dataclass(frozen=True)
class Tracer:
    """Traces paths for one table and its folds, which may be none."""

    terms: Terms
    ridge: bool
    counts: Int[np.ndarray, " cell"]
    folds: Int[np.ndarray, "fold cell"]
    possible: Bool[np.ndarray, " cell"]
    run: Run

    @property
    def small(self) -> bool:
        return len(self.counts) <= SMALL_TABLE

    @property
    def _refitted(self) -> Int[np.ndarray, "fold cell"]:
        """The folds that are left out in turn. Those of a large table stop once they suffice."""
        return self.folds if self.small else enough_folds(self.folds)

    def up_to(self, order: int) -> tuple[Self, Bool[np.ndarray, " term"]]:
        """A tracer for the terms of up to `order` factors, and which of its terms those are.

        A small table masks the others, and so compiles once. A large one is faster without them.
        """
        tracer = self if self.small else replace(self, terms=Terms(self.terms.design, order))
        return tracer, tracer.terms.orders <= order

    def trace(
        self,
        allowed: Bool[np.ndarray, "#split term"],
        given: Sequence[float] = (),
        *,
        top: float | None = None,
        keep_supports: bool = False,
        progress: Callable[[int], AbstractContextManager[Advance]] = _NO_PROGRESS,
    ) -> Path:
        """Solve at every `given` penalty, or else from `top` until cross-validation worsens."""
        allowed = np.broadcast_to(allowed, (1 + len(self._refitted), len(self.terms)))
        sizes, candidate = self._grid(top or self._top(allowed[0]), given)
        outcomes, solutions, supports = [], [], []
        with progress(len(sizes)) as advance:
            # A path that may stop early must not run ahead of its scores.
            stride = self._pace.stride if given else 1
            for coefficients, outcome in self._warm_started(
                self.terms.spread(allowed), sizes, stride
            ):
                outcomes.append(self._for_every_fold(outcome, coefficients[0]))
                solutions.append(coefficients[0].copy())
                if keep_supports:
                    supports.append(np.packbits(self.terms.totals(coefficients**2) > 0, axis=1))
                advance(1)
                if not given and self._exhausted(np.array(outcomes)[:, 0, 1:], sizes):
                    break
        path = self._collect(sizes, candidate, np.array(outcomes), np.array(solutions))
        return path._replace(supports=np.array(supports) if keep_supports else None)

    def polish(
        self, path: Path, allowed: Bool[np.ndarray, " term"]
    ) -> tuple[Float[np.ndarray, " coefficient"], Outcome]:
        """Solve the whole table at the path's best penalty, to the final tolerance."""
        # Filling a batch with copies reuses the program that traced the path.
        rows = self.counts, self.counts, self.terms.spread(allowed), path.coefficients
        job = self._job(self.run.dtype, *(np.tile(row, (self._batch_size, 1)) for row in rows))
        _, solutions, outcomes = self._advance(path.sizes[[path.best]], self._pace.final, job)
        return solutions[0, 0], Outcome(*outcomes[0, :, 0])

    def _for_every_fold(
        self, outcome: Float[np.ndarray, "outcome split"], coefficients: np.ndarray
    ) -> Float[np.ndarray, "outcome split"]:
        """A fold that was not left out scores as in the whole fit, less the others' optimism."""
        done = len(self._refitted)
        if done == len(self.folds):
            return outcome
        logs = cell_log_probabilities(self.terms, coefficients, self.possible)
        inside = self.folds @ np.where(self.possible, logs, 0) / self.folds.sum(axis=1)
        outcome = np.pad(outcome, ((0, 0), (0, len(self.folds) - done)), "edge")
        outcome[0, 1 + done :] = inside[done:] - np.mean(inside[:done] - outcome[0, 1 : 1 + done])
        return outcome

    @property
    def _batch_size(self) -> int:
        """On a CPU, small tables are solved in one batch, and large ones one to a core."""
        splits = 1 + len(self._refitted)
        size = self.run.plan.batch(splits if self.small else 1, splits, 96 * len(self.counts))
        return max(each for each in range(1, size + 1) if splits % each == 0)

    @property
    def _pace(self) -> _Pace:
        return _FINE if self.small else _COARSE

    def _job(
        self,
        dtype: np.dtype,
        training: np.ndarray,
        held_out: np.ndarray,
        allowed: np.ndarray,
        start: np.ndarray,
    ) -> tuple[Split, Position]:
        """Put a batch on the device. Each array has a row for each split."""
        tables = [counts / counts.sum(axis=1, keepdims=True) for counts in (training, held_out)]
        floats = [array.astype(dtype) for array in (*tables, start, np.ones(len(start)))]
        mask, fitted, scored, begin, curvature = jax.device_put([allowed, *floats])
        return Split(fitted, scored, mask), Position(begin, begin, curvature)

    def _warm_started(
        self, allowed: Bool[np.ndarray, "split coefficient"], sizes: np.ndarray, stride: int
    ) -> Iterator[tuple[np.ndarray, Float[np.ndarray, "outcome split"]]]:
        """Yield every split's coefficients and outcome at each penalty in turn."""
        training = np.vstack([self.counts, self.counts - self._refitted])
        parts = training, np.vstack([self.counts, self._refitted]), allowed, np.zeros(allowed.shape)
        batches = np.arange(len(allowed)).reshape(-1, self._batch_size)
        # Single precision halves the cost of a large table's paths, and their tolerance is far
        # above its rounding. The chosen solution is polished in the run's own precision.
        rough = not (self.small or self.ridge) and sizes[-1] >= _SINGLE_PRECISION
        dtype = np.dtype(np.float32) if rough else self.run.dtype
        jobs = [self._job(dtype, *(part[rows] for part in parts)) for rows in batches]
        for first in range(0, len(sizes), stride):
            advance = partial(self._advance, sizes[first : first + stride], self._pace.tolerance)
            positions, solutions, outcomes = zip(*self.run.map(advance, jobs), strict=True)
            jobs = [(job[0], position) for job, position in zip(jobs, positions, strict=True)]
            yield from zip(np.hstack(solutions), np.dstack(outcomes), strict=True)

    def _advance(
        self, sizes: np.ndarray, tolerance: float, job: tuple[Split, Position]
    ) -> tuple[
        Position,
        Float[np.ndarray, "step split coefficient"],
        Float[np.ndarray, "step outcome split"],
    ]:
        penalty, count, dtype = Penalty(self.terms, self.ridge), len(sizes), job[0].training.dtype
        padded = np.resize(sizes, self._pace.stride).astype(dtype)  # so that one program serves all
        (split, position), pace, ends = job, self._pace, list[Position]()
        for _ in range(MAX_ITERATIONS // pace.burst):
            end, solutions, outcome = solve(
                penalty,
                split,
                position,
                self.possible,
                padded,
                np.int32(count),
                Limits(dtype.type(tolerance), np.int32(pace.burst)),
                self.run.plan.batched,
            )
            ends = [*ends[:1], end]
            position = end._replace(previous=end.coefficients)
            if np.asarray(outcome.solved)[:, :count].all():
                break
        outcomes = np.array([np.asarray(part) for part in outcome], float).transpose(2, 0, 1)
        return (
            end._replace(previous=ends[0].previous),  # the direction of the whole step
            np.asarray(solutions, self.run.dtype).swapaxes(0, 1)[:count],
            outcomes[:count],
        )

    def _top(self, allowed: Bool[np.ndarray, " term"]) -> float:
        """The penalty at which the first term enters, or at which a ridge fit is nearly flat."""
        excess = self.counts / self.counts.sum() - self.possible / self.possible.sum()
        squares = self.terms.totals(self.terms.to_coefficients(excess) ** 2) * allowed
        return 10 * max(1.0, squares.sum()) if self.ridge else math.sqrt(squares.max())

    def _grid(self, top: float, given: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
        # Far below the noise in a gradient, a smaller penalty changes nothing that data can tell.
        total = float(self.counts.sum())
        bottom = max(given) if given else 0.02 / (total if self.ridge else total**0.5)
        bottom = max(bottom, 1e-6)
        top = max(top, bottom)
        steps = np.arange(1 + int(self._pace.steps_per_decade * np.log10(top / bottom)))
        sizes = top * 10.0 ** (-steps / self._pace.steps_per_decade)
        if not given:
            return sizes, np.ones(len(sizes), bool)
        sizes = np.concatenate([sizes[sizes > max(given)], sorted(given, reverse=True)])
        return sizes, sizes <= max(given)

    def _exhausted(self, held_out: Float[np.ndarray, "step fold"], sizes: np.ndarray) -> bool:
        """Whether the last step is past the best one and two standard errors worse.

        A large table also stops where λ is within the gradient's noise and the score is flat.
        """
        scores, total = held_out.mean(axis=1), float(self.counts.sum())
        last, best = len(scores) - 1, np.argmax(scores)
        faint = not (self.small or self.ridge) and last > 1 and sizes[last] ** 2 * total < 1
        if faint and abs(scores[-1] - scores[-2]) < _FLAT:
            return True
        loss = held_out[best] - held_out[-1]
        worse = loss.mean() > 2 * loss.std(ddof=1) / np.sqrt(len(loss))
        return bool(last - best >= self._pace.patience and worse)

    def _collect(
        self,
        sizes: np.ndarray,
        candidate: np.ndarray,
        outcomes: Float[np.ndarray, "step outcome split"],
        solutions: Float[np.ndarray, "step coefficient"],
    ) -> Path:
        held_out, residual, solved = outcomes.swapaxes(0, 1)
        sizes, candidate = sizes[: len(solutions)], candidate[: len(solutions)]
        best = np.argmax(np.where(candidate, held_out[:, 1:].sum(axis=1), -np.inf))
        peaks = np.abs(solutions).max(axis=0)
        largest = np.argsort(-peaks, kind="stable")[: min(_TRACKED, np.count_nonzero(peaks))]
        return Path(
            sizes=sizes,
            candidate=candidate,
            held_out=held_out[:, 1:],
            residual=np.maximum(residual.max(axis=1), 0),
            solved=solved.all(axis=1),
            active=np.count_nonzero(self.terms.totals(np.abs(solutions)), axis=1),
            best=np.asarray(best),
            coefficients=solutions[best].copy(),
            tracked=largest,
            trace=solutions[:, largest],
            supports=None,
        )
