"""Level-ℓ1 for a recursive model: choose each factor's terms and penalty by cross-validation.

A factor tries up to three sets of terms, each with a group-lasso path:

    1. its parents and their interactions
    2. also the other factors before it, if a score test finds that they have more to tell
    3. also the products of two such factors that pass a score test

With few observations it also tries all the earlier factors on equal terms.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.special import chdtrc

from omiczoo.inference.loglinear.folds import enough_folds
from omiczoo.inference.loglinear.graph import adjust
from omiczoo.inference.loglinear.regression import Basis, response_counts
from omiczoo.inference.loglinear.wide import kernel
from omiczoo.inference.loglinear.wide.imputation import Completed
from omiczoo.inference.runtime import Run
from omiczoo.models.loglinear.contrasts import contrasts
from omiczoo.models.loglinear.rows import Rows, Term, Zero
from omiczoo.models.loglinear.wide.density import Conditional, Recursive
from omiczoo.models.loglinear.wide.zeros import allowed_levels, zeros_by_last

_COLUMNS = 128  # of a design, unless the parents alone need more
_ROWS_IN_CACHE = 256
_STEPS_PER_DECADE = 5
_STEPS = 48  # the longest path
_SCREEN = 0.1  # the false discovery rate at which further terms are let in
_OUTSIDER = 1.5  # the penalty on a term that the search did not propose, relative to λ
_LONG = 4096  # distinct rows
_SINGLE_PRECISION = 1e-5  # the smallest λ that it can resolve
_FEW = 2000  # observations, under which the choice of parents is itself a risk


class Choice(NamedTuple):
    """One factor's regression. It has no padding, and so can be stored."""

    terms: Int[np.ndarray, "term factor"]  # 1 for each predictor
    coefficients: Float[np.ndarray, "column contrast"]  # of the centred contrasts
    penalty: float
    held_out: float
    solved: bool


def fit_recursive(
    completed: Completed,
    folds: Int[np.ndarray, "fold row"],
    zeros: Sequence[Zero],
    max_order: int,
    given: Sequence[float],
    name: str,
    run: Run,
) -> tuple[Recursive, list[Choice]]:
    """A factor is the response only in the rows where it was observed."""
    rows, known, network = completed
    basis, own_zeros = Basis(rows), zeros_by_last(zeros, network.order)
    with run.progress("Fitting each factor", len(network.order)) as advance:

        def work(place: int) -> Choice:
            factor = network.order[place]
            kept = known[factor]
            used = enough_folds(folds[:, kept])
            regression = _Regression(
                basis, rows.take(kept), used, factor, own_zeros[factor], given, run
            )
            choice = run.remember(
                f"{name}-factor-{factor}",
                Choice,
                lambda: regression.choose(
                    network.parents[factor], network.order[:place], max_order
                ),
            )
            advance(1)
            return choice

        choices = run.map(work, range(len(network.order)))
    conditionals = [
        Conditional(factor, basis.uncentred(factor, _blocks(basis, choice)), own_zeros[factor])
        for factor, choice in zip(network.order, choices, strict=True)
    ]
    return Recursive(rows.levels, conditionals), choices


def _blocks(basis: Basis, choice: Choice) -> dict[Term, np.ndarray]:
    terms = [tuple(np.flatnonzero(row).tolist()) for row in choice.terms]
    return basis.split(terms, choice.coefficients)


@dataclass(frozen=True)
class _Regression:
    basis: Basis
    rows: Rows
    folds: Int[np.ndarray, "fold row"]
    response: int
    zeros: Sequence[Zero]
    given: Sequence[float]
    run: Run

    def choose(self, parents: Term, earlier: list[int], max_order: int) -> Choice:
        sizes = range(1, min(max_order, len(parents) + 1))
        family = [term for size in sizes for term in itertools.combinations(parents, size)]
        mains = [term for term in family if len(term) == 1]
        best = self._fit(self._filled([(), *mains], family), parents, None)
        for size in range(1, min(max_order, 3)):
            kept = list(_blocks(self.basis, best))
            bases = [term for term in kept if len(term) == size - 1]
            if bases and earlier and (further := self._screen(best, bases, earlier)):
                larger = self._fit(self._filled(kept, further), parents, best)
                best = larger if larger.held_out > best.held_out else best
        everything = [(), *((factor,) for factor in earlier if max_order > 1)]
        if (
            self.rows.total < _FEW
            and parents
            and sum(map(self.basis.width, everything)) <= _COLUMNS
        ):
            plain = self._fit(everything, tuple(earlier), None)
            # The folds had a say in each pick, which flatters it by about the log of its rivals.
            picks = len(parents) + np.sum(best.terms.sum(axis=1) > 1)
            if plain.held_out > best.held_out - picks * math.log(len(earlier)):
                return plain
        return best

    def _filled(self, terms: list[Term], further: list[Term]) -> list[Term]:
        """Add as many of the `further` terms as there is room for, in their order."""
        room, terms = _COLUMNS - sum(map(self.basis.width, terms)), terms.copy()
        for term in further:
            if term not in terms and self.basis.width(term) <= room:
                terms.append(term)
                room -= self.basis.width(term)
        return terms

    def _probabilities(self, choice: Choice, codes: np.ndarray) -> Float[np.ndarray, "row level"]:
        plain = self.basis.uncentred(self.response, _blocks(self.basis, choice))
        return np.exp(Conditional(self.response, plain, self.zeros).log_probabilities(codes))

    def _screen(self, choice: Choice, bases: list[Term], earlier: list[int]) -> list[Term]:
        """Score tests of each base times each earlier factor. Returns those to try, best first."""
        rows, basis = self.rows, self.basis
        coding, p = (
            contrasts(rows.levels[self.response])[:, 1:],
            self._probabilities(choice, rows.codes),
        )
        residuals = rows.counts * (coding[rows.codes[self.response]] - p @ coding).T
        variances = rows.counts * np.maximum(p @ coding**2 - (p @ coding) ** 2, 0).T
        singles = [(factor,) for factor in earlier]
        design, widths = basis.design(rows.codes, singles), np.array([*map(basis.width, singles)])
        squares, present = design**2, set(_blocks(basis, choice))
        tests: dict[Term, tuple[float, int]] = {}
        for base in bases:
            columns = basis.design(rows.codes, [base])[:, None]
            scores = (columns * residuals).reshape(-1, len(p)) @ design.T
            spread = (columns**2 * variances).reshape(-1, len(p)) @ squares.T
            # The 1 stops a single surprising observation from passing for evidence.
            chi = np.add.reduceat(
                np.sum(scores**2 / (spread + 1), axis=0), np.cumsum(widths) - widths
            )
            for factor, statistic, width in zip(earlier, chi, widths, strict=True):
                if factor not in base and (term := tuple(sorted([*base, factor]))) not in present:
                    tests[term] = statistic, width * len(scores)
        if not tests:
            return []
        statistics, freedom = np.transpose(list(tests.values()))
        p_values, terms = chdtrc(freedom, statistics), list(tests)
        passed = adjust(p_values * len(terms)) < _SCREEN
        if bases == [()] and (
            passed.any() or chdtrc(freedom.sum(), statistics.sum()) < _SCREEN / 2
        ):
            # Choosing among them here would flatter them in every fold.
            passed |= len(p) * freedom.sum() < 2**21
        return [terms[i] for i in np.lexsort((-statistics, p_values)) if passed[i]]

    def _fit(self, terms: list[Term], parents: Term, start: Choice | None) -> Choice:
        """Trace one path. The terms of any solution to `start` from come first."""
        patterns, counts = self._tabulate(terms)
        design, coding = self.basis.design(patterns.codes, terms), contrasts(counts.shape[2])[:, 1:]
        owners = np.repeat(np.arange(len(terms)), [*map(self.basis.width, terms)])
        weights = np.array([0, *(1 if set(t) <= set(parents) else _OUTSIDER for t in terms[1:])])
        begin, total = np.zeros((len(design), coding.shape[1])), max(self.rows.total, 1)
        p = counts[0].sum(axis=0, keepdims=True) / total
        if start:
            p = self._probabilities(start, patterns.codes)
            begin[: len(start.coefficients)] = start.coefficients
        gradient = design @ (counts[0] - patterns.counts[:, None] * p) @ coding / total
        norms = np.sqrt(np.bincount(owners, np.sum(gradient**2, axis=1)))
        penalties = self._penalties(np.max(norms[1:] / weights[1:], initial=0))

        # Standardising under the curvature at the start changes only the solver's speed.
        curvature = patterns.counts * (1.001 - np.sum(p**2, axis=1))
        centres, scales = _standardise(design, owners, curvature / curvature.sum())
        begin[0] += centres @ begin
        allowed = allowed_levels(patterns.codes, self.response, len(coding), self.zeros)
        path = self._trace(
            design,
            counts,
            allowed,
            owners,
            weights[owners] / scales,
            begin * scales[:, None],
            penalties,
        )
        found = np.asarray(path.coefficients, float)[: coding.shape[1], 0, : len(design)]
        found = (found / scales).T
        found[0] -= centres @ found

        used = np.bincount(owners, np.abs(found).sum(axis=1)) > 0
        used[0] = True
        members = np.array([np.isin(np.arange(len(self.rows.levels)), term) for term in terms])
        best = int(path.best)
        score = float(np.asarray(path.held_out, float)[best].sum())
        return Choice(members[used], found[used[owners]], penalties[best], score, bool(path.solved))

    def _tabulate(self, terms: list[Term]) -> tuple[Rows, Float[np.ndarray, "split row level"]]:
        """The distinct rows of the predictors, and the response's counts in the table and folds."""
        predictors = set().union(*terms, *self.zeros) - {self.response}
        patterns, merged = self.rows.collapse(sorted(predictors))
        splits = (self.rows._replace(counts=counts) for counts in (self.rows.counts, *self.folds))
        size = len(patterns.counts)
        return patterns, np.array(
            [response_counts(each, self.response, merged, size) for each in splits]
        )

    def _penalties(self, top: float) -> np.ndarray:
        if self.given:
            return np.array(self.given)
        # Far below the noise in a gradient, a smaller penalty changes nothing that data can tell.
        bottom = max(0.005 / math.sqrt(max(self.rows.total, 1)), 1e-6)
        steps = 1 + int(_STEPS_PER_DECADE * math.log10(max(top / bottom, 1)))
        return max(top, bottom) * 10.0 ** (-np.arange(min(steps, _STEPS)) / _STEPS_PER_DECADE)

    def _trace(
        self,
        design: Float[np.ndarray, "column row"],
        counts: Float[np.ndarray, "split row level"],
        allowed: np.ndarray,
        owners: np.ndarray,
        weights: np.ndarray,
        start: Float[np.ndarray, "column contrast"],
        penalties: np.ndarray,
    ) -> kernel.Path:
        """Pad a regression to the kernel's shapes, and run it."""
        splits, rows, levels = counts.shape
        # Single precision halves the time of a long table, and its rounding is within tolerance.
        rough = len(self.rows.counts) > _LONG and penalties[-1] >= _SINGLE_PRECISION
        dtype = np.dtype(np.float32) if rough else self.run.dtype
        columns, classes = _rounded(len(design), 32, 4), _rounded(levels, 2, 2)
        most = len(self.basis.rows.counts)
        block = self.run.plan.block(_ROWS_IN_CACHE, 8 * (columns + 4 * classes * splits))
        block = min(block, _rounded(most, _ROWS_IN_CACHE, 2))
        used = -(-rows // block)
        room = min(_rounded(used, 16, 8), -(-most // block))

        def padded(array: np.ndarray, *shape: int) -> np.ndarray:
            out = np.zeros(shape, bool if array.dtype == bool else dtype)
            out[tuple(map(slice, array.shape))] = array
            return out

        def blocked(array: np.ndarray, *shape: int) -> np.ndarray:
            return np.moveaxis(
                padded(array, *shape, room * block).reshape(*shape, room, block), -2, 0
            )

        held_out = counts * (np.arange(splits) > 0)[:, None, None]
        training = counts[0] - held_out
        training /= np.maximum(training.sum(axis=(1, 2), keepdims=True), 1)
        # A little penalty on the main effect keeps it finite when a level is never seen.
        floors = np.where(np.arange(columns) < len(design), 0.5 / max(self.rows.total, 1), 1)
        arrays = {
            "design": blocked(design, columns),
            "training": blocked(training.transpose(2, 0, 1), classes, splits),
            "held_out": blocked(held_out.transpose(2, 0, 1), classes, splits),
            "allowed": blocked(allowed.T[:, None], classes, 1),
            "blocks": np.int32(used),
            "contrasts": padded(contrasts(levels)[:, 1:], classes, classes - 1),
            "owners": np.pad(owners, (0, columns - len(owners)), constant_values=-1).astype(
                np.int32
            ),
            "weights": padded(weights, columns),
            "floors": floors.astype(dtype),
        }
        begin = padded(start.T, classes - 1, columns)[:, None].repeat(splits, axis=1)
        sizes = padded(penalties, max(_STEPS, len(self.given)))
        return kernel.trace(
            kernel.Problem(**jax.device_put(arrays)),
            begin,
            sizes,
            np.int32(len(penalties)),
            not self.given,
        )


def _standardise(
    design: np.ndarray, owners: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """In place. The constant stays, and a term's columns share one scale, as they do a penalty."""
    centres = np.where(owners > 0, design @ weights, 0)
    design -= centres[:, None]
    scales = np.sqrt(np.bincount(owners, design**2 @ weights) / np.bincount(owners) + 1e-3)[owners]
    design /= scales[:, None]
    return centres, scales


def _rounded(size: int, least: int, ratio: int) -> int:
    """The first of least, least · ratio, ... that is at least `size`."""
    while least < size:
        least *= ratio
    return least
