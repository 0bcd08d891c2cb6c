"""The penalised methods: which paths each traces, and which solution it keeps."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from omiczoo.inference.loglinear.full.path import Path, Tracer
from omiczoo.inference.runtime import Progress, silent
from omiczoo.models.loglinear.full.design import Terms
from omiczoo.models.loglinear.full.hierarchy import closure
from omiczoo.models.loglinear.full.simulate import cell_log_probabilities

_TIE = 0.1  # in the held-out log-likelihood of all the observations together
_CLEAR = 1.0  # standard errors past the largest that noise would give


class Branch(NamedTuple):
    """One path of a search."""

    order: int
    path: Path
    selecting: float = np.nan  # in a relaxed fit, the λ that chose the terms


class Solution(NamedTuple):
    coefficients: Float[np.ndarray, " coefficient"]
    residual: float
    solved: bool


class Search(NamedTuple):
    branches: list[Branch]
    chosen: int
    solution: Solution

    @property
    def relaxed(self) -> bool:
        return not np.isnan(self.branches[-1].selecting)


def single(tracer: Tracer, given: Sequence[float], name: str) -> Search:
    """ℓ1 or ℓ2: one path, over all the terms."""
    branch = _branch(tracer, tracer.terms.max_order, given, name, tracer.run.progress)
    return Search([branch], 0, _finish(tracer, branch, name))


def by_level(tracer: Tracer, given: Sequence[float], name: str) -> Search:
    """Level-ℓ1: a path for each order, and the best solution on any of them."""
    orders = range(1, tracer.terms.max_order + 1)
    if tracer.small:
        with tracer.run.progress("Tracing paths", len(orders)) as advance:

            def work(order: int) -> Branch:
                branch = _branch(tracer, order, given, name, silent)
                advance(1)
                return branch

            branches = tracer.run.map(work, orders[::-1])[::-1]  # the longest jobs first
    else:
        branches = []
        for order in orders:
            branches.append(_branch(tracer, order, given, name, tracer.run.progress))
            best = branches[_best(tracer, branches)]
            if best.order < order and not _hides_more(tracer, best, order):
                break
    chosen = _best(tracer, branches)
    return Search(branches, chosen, _finish(tracer, branches[chosen], name))


def relaxed(
    tracer: Tracer, given: Sequence[float], name: str, *, hierarchical: bool = False
) -> Search:
    """Relaxed ℓ1: λ chooses the terms, and a second penalty μ ≤ λ estimates them.

    Each fold chooses its own terms, so that its held-out part has no say in them. If
    `hierarchical`, the second stage may use every part of a chosen term.
    """
    terms, run = tracer.terms, tracer.run
    everything, shown = np.ones(len(terms), bool), partial(run.progress, "Choosing terms")
    first = partial(tracer.trace, everything, given, keep_supports=True, progress=shown)
    selection = run.remember(f"{name}-selection", Path, first)
    supports = np.asarray(selection.supports)

    def allowed(step: int) -> Bool[np.ndarray, "split term"]:
        rows = np.unpackbits(supports[step], axis=1, count=len(terms)).astype(bool)
        if not hierarchical:
            return rows
        factors = len(terms.design.levels)
        return np.array([closure(terms.codes[row], factors)[terms.codes] for row in rows])

    # A step that keeps the terms of the one before would only repeat its path.
    start, *later = np.flatnonzero(selection.candidate).tolist()
    steps = [start, *(step for step in later if np.any(supports[step] != supports[step - 1]))]
    with run.progress("Relaxing", len(steps)) as advance:

        def work(step: int) -> Branch:
            size = float(selection.sizes[step])
            second = partial(tracer.trace, allowed(step), top=size)
            path = run.remember(f"{name}-relaxed-{step}", Path, second)
            advance(1)
            return Branch(terms.max_order, path, size)

        branches = run.map(work, steps)
    chosen = _best(tracer, branches)
    solution = _finish(tracer, branches[chosen], name, allowed(steps[chosen])[0])
    return Search([Branch(terms.max_order, selection), *branches], 1 + chosen, solution)


def _branch(
    tracer: Tracer, order: int, given: Sequence[float], name: str, progress: Progress
) -> Branch:
    tracer, allowed = tracer.up_to(order)
    shown = partial(progress, f"Tracing the path of order {order}")
    trace = partial(tracer.trace, allowed, given, progress=shown)
    return Branch(order, tracer.run.remember(f"{name}-order-{order}", Path, trace))


def _best(tracer: Tracer, branches: list[Branch]) -> int:
    """The first, and so the simplest, of the branches that tie for the best score."""
    scores = np.array([branch.path.score for branch in branches])
    return int(np.argmax(scores >= scores.max() - _TIE / tracer.counts.sum()))


def _hides_more(tracer: Tracer, best: Branch, tried: int) -> bool:
    """Whether a score test clearly asks for some term of an order that was not yet tried."""
    terms, total = tracer.terms, tracer.counts.sum()
    higher = terms.orders > tried
    fitted = Terms(terms.design, best.order)
    coefficients = best.path.coefficients[: len(fitted.columns)]
    excess = tracer.counts / total - np.exp(
        cell_log_probabilities(fitted, coefficients, tracer.possible)
    )
    scores = np.sqrt(total * terms.totals(terms.to_coefficients(excess) ** 2)) - np.sqrt(
        terms.widths - 1
    )
    return bool(higher.any() and scores[higher].max() > np.sqrt(2 * np.log(higher.sum())) + _CLEAR)


def _finish(tracer: Tracer, branch: Branch, name: str, kept: np.ndarray | bool = True) -> Solution:
    def polish() -> Solution:
        narrowed, allowed = tracer.up_to(branch.order)
        coefficients, outcome = narrowed.polish(branch.path, allowed & kept)
        # Terms are listed by order, so those of higher orders are the ones at the end.
        padded = np.pad(coefficients, (0, len(tracer.terms.columns) - len(coefficients)))
        return Solution(padded, max(float(outcome.residual), 0), bool(outcome.solved))

    return tracer.run.remember(f"{name}-solution", Solution, polish)
