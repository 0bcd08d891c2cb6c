"""Put the factors in an order in which each depends on few of those before it, its parents.

This is best order score search (Andrews et al. 2023). Given an order, each factor takes parents
greedily and then sheds the needless ones. Each factor in turn then moves to its best place in the
order. The score is the marginal likelihood under a Dirichlet prior (BDeu; Heckerman et al. 1995).
Sets of factors are held as the bits of an integer.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import chdtrc, gammaln, rel_entr

from omiczoo.models.loglinear.contrasts import contrasts
from omiczoo.models.loglinear.rows import Rows, Term

PRIOR_COUNT = 2.0  # observations' worth, spread over a family's cells
_SEARCHED_ROWS = 20_000
_BUDGET = 2e10  # additions, which take about ten seconds
_RESTARTS = 8
_LARGEST_FAMILY = 2**14  # cells
_TRIPLE_BUDGET = 5e11  # multiplications
_CLEAR = 4.5  # standard errors
_RUNNERS_UP = 2


class Network(NamedTuple):
    order: list[int]
    parents: list[Term]  # by factor
    runners_up: list[Term]  # earlier factors that came nearest to being parents
    settled: bool  # False if the search ran out of its budget


def find_network(rows: Rows, generator: np.random.Generator, hints: Iterable[Term] = ()) -> Network:
    """Search complete rows. `hints` are terms that no pair of their factors may give away."""
    sample = rows.sample(_SEARCHED_ROWS, generator)
    hints = [*hints, *_pure_triples(sample, generator)]
    families = _Families(sample, hints)
    best = _improve(families, _spanning_order(families), generator)
    settled = families.work <= _BUDGET
    for _ in range(_RESTARTS):
        if families.work > _BUDGET / 4:
            break
        found = _improve(families, generator.permutation(len(rows.levels)).tolist(), generator)
        best = max(best, found, key=lambda result: round(result[0], 6))
    families, order = families if sample is rows else _Families(rows, hints), best[1]
    parents: list[Term] = [()] * len(order)
    runners_up = parents.copy()
    for place, child in enumerate(order):
        chosen = families.best(child, _bits(order[:place]))[1]
        p = families.p_values(child, chosen)
        likely = sorted((other for other in order[:place] if p[other] < 0.05), key=p.__getitem__)
        parents[child], runners_up[child] = _members(chosen), tuple(likely[:_RUNNERS_UP])
    return Network(order, parents, runners_up, settled)


def _bits(factors: Iterable[int]) -> int:
    return sum(1 << factor for factor in factors)


def _members(bits: int) -> Term:
    return tuple(factor for factor in range(bits.bit_length()) if bits >> factor & 1)


class _Families:
    """Scores a factor given a set of parents, and remembers every score."""

    def __init__(self, rows: Rows, hints: Sequence[Term]) -> None:
        self.rows, self.work = rows, 0.0
        self.sizes = np.array(rows.levels)
        self.starts = np.cumsum(self.sizes) - self.sizes
        exact = np.float32 if rows.total < 2**24 else np.float64
        self.counts = np.zeros((len(rows.counts), self.sizes.sum()), exact)
        self.counts[np.arange(len(rows.counts)), self.starts[:, None] + rows.codes] = rows.counts
        self.parent_cost = math.log(len(self.sizes)) / 2  # more factors give more chance parents
        self.hints = [[_bits(h) ^ 1 << f for h in hints if f in h] for f in range(len(self.sizes))]
        self._scores: dict[tuple[int, int], float] = {}
        self._additions: dict[tuple[int, int], list[int]] = {}
        self._shrunk: dict[tuple[int, int], tuple[float, int]] = {}

    def best(self, child: int, allowed: int) -> tuple[float, int]:
        """The score and the parents that a greedy search finds among the `allowed` factors."""
        parents = self._grow(child, 0, allowed)
        for hint in self.hints[child]:
            if not hint & ~allowed and self.score(child, parents | hint) > self.score(
                child, parents
            ):
                parents = self._grow(child, parents | hint, allowed)
        self.work += 1e4
        return self._shrink(child, parents)

    def score(self, child: int, parents: int) -> float:
        if (child, parents) not in self._scores:
            cell, shape, cells = self._cells(child, parents)
            counts = np.bincount(cell, self.rows.counts, math.prod(shape)).reshape(*shape, 1)
            evidence = _log_evidence(counts, np.array([cells]))[0]
            self._scores[child, parents] = evidence - self.parent_cost * parents.bit_count()
            self.work += 1e5 + 20 * len(cell)
        return self._scores[child, parents]

    def gains(self, child: int, parents: int) -> np.ndarray:
        """The rise in the score from each further parent."""
        counts, cells = self._against_all(child, parents)
        evidence = _log_evidence(counts, cells * np.repeat(self.sizes, self.sizes))
        before = _log_evidence(
            counts[..., : self.sizes[0]].sum(-1, keepdims=True), np.array([cells])
        )
        gains = np.add.reduceat(evidence, self.starts) - before - self.parent_cost
        gains[[child, *_members(parents)]] = -np.inf
        return np.where((cells * self.sizes <= _LARGEST_FAMILY) | (parents == 0), gains, -np.inf)

    def p_values(self, child: int, parents: int) -> np.ndarray:
        """For each further parent, by G² and its χ² limit: rough, but enough to rank them."""
        counts = self._against_all(child, parents)[0]
        own = counts[..., : self.sizes[0]].sum(axis=2, keepdims=True)
        other = counts.sum(axis=1, keepdims=True)
        terms = rel_entr(counts, own * other / np.maximum(own.sum(axis=1, keepdims=True), 1))
        deviance = 2 * np.add.reduceat(terms.sum(axis=(0, 1)), self.starts)
        seen = np.add.reduceat((other[:, 0] > 0).astype(int), self.starts, axis=1)
        freedom = np.sum((np.count_nonzero(own, axis=1) - 1) * (seen - 1), axis=0)
        return np.where(freedom > 0, chdtrc(np.maximum(freedom, 1), np.maximum(deviance, 0)), 1)

    def _against_all(self, child: int, parents: int) -> tuple[np.ndarray, float]:
        """Count (stratum, child's level, level of any factor) in one sparse product."""
        cell, shape, cells = self._cells(child, parents)
        ones, ends = np.ones(len(cell), self.counts.dtype), np.arange(len(cell) + 1)
        counts = sparse.csc_array((ones, cell, ends), (math.prod(shape), len(cell))) @ self.counts
        self.work += 3e5 + self.counts.size + 100 * counts.size
        return counts.reshape(*shape, -1).astype(float), cells

    def _cells(self, child: int, parents: int) -> tuple[np.ndarray, tuple[int, int], float]:
        members, levels = _members(parents), self.rows.levels
        stratum, size = self.rows.strata(members)
        cells = math.prod(float(levels[factor]) for factor in (child, *members))
        return stratum * levels[child] + self.rows.codes[child], (size, levels[child]), cells

    def _grow(self, child: int, parents: int, allowed: int) -> int:
        while True:
            if (child, parents) not in self._additions:
                gains = self.gains(child, parents)
                ranked = np.argsort(-gains, kind="stable")[: np.sum(gains > 0)]
                self._additions[child, parents] = [1 << factor for factor in ranked.tolist()]
            added = next((bit for bit in self._additions[child, parents] if bit & allowed), 0)
            if not added:
                return parents
            parents |= added

    def _shrink(self, child: int, parents: int) -> tuple[float, int]:
        if (child, parents) not in self._shrunk:
            options = [parents, *(parents ^ 1 << factor for factor in _members(parents))]
            best = max(options, key=lambda option: self.score(child, option))
            self._shrunk[child, parents] = (
                (self.score(child, best), best) if best == parents else self._shrink(child, best)
            )
        return self._shrunk[child, parents]


def _log_evidence(counts: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Dirichlet-multinomial, for counts of (stratum, child's level, table), by table."""
    each = PRIOR_COUNT / cells
    whole = each * counts.shape[1]
    within = (gammaln(counts + each) - gammaln(each)).sum(axis=(0, 1))
    return within - (gammaln(counts.sum(axis=1) + whole) - gammaln(whole)).sum(axis=0)


def _spanning_order(families: _Families) -> list[int]:
    """The order in which Prim's algorithm grows the best tree (Chow and Liu 1968)."""
    gains = np.array([families.gains(factor, 0) for factor in range(len(families.sizes))])
    order = [int(np.argmax(np.maximum(gains, 0).sum(axis=1)))]
    nearest = gains[order[0]]
    while len(order) < len(gains):
        nearest[order] = -np.inf
        order.append(int(np.argmax(nearest)))
        nearest = np.maximum(nearest, gains[order[-1]])
    return order


def _improve(
    families: _Families, order: list[int], generator: np.random.Generator
) -> tuple[float, list[int]]:
    """Move one factor at a time, until no move helps or the budget is spent."""
    score, settled = -np.inf, False
    while not settled:
        settled = True
        for factor in generator.permutation(order).tolist():
            others, place = [each for each in order if each != factor], order.index(factor)
            scores = _scores_by_place(families, factor, others)
            settled &= bool(scores.max() < scores[place] + 1e-6 + 1e-12 * abs(scores[place]))
            # A move among equally good places lets a later one get out of a plateau.
            place = int(generator.choice(np.flatnonzero(scores >= scores.max() - 1e-7)))
            score, order = scores[place], [*others[:place], factor, *others[place:]]
            if families.work > _BUDGET:
                return score, order
    return score, order


def _scores_by_place(families: _Families, factor: int, others: list[int]) -> np.ndarray:
    own, before, after, earlier = [], [0.0], [], 0
    for other in others:
        own.append(families.best(factor, earlier)[0])
        before.append(families.best(other, earlier)[0])
        after.append(families.best(other, earlier | 1 << factor)[0])
        earlier |= 1 << other
    own.append(families.best(factor, earlier)[0])
    return own + np.cumsum(before) + np.cumsum([0.0, *after[::-1]])[::-1]


def _pure_triples(rows: Rows, generator: np.random.Generator) -> list[Term]:
    """Triples with a clear third moment and at most one associated pair, as in exclusive or."""
    owners = np.repeat(np.arange(len(rows.levels)), np.array(rows.levels) - 1)
    rows = rows.sample(max(100, int(_TRIPLE_BUDGET / len(owners) ** 3)), generator)
    weights = (rows.counts / max(rows.total, 1)).astype(np.float32)
    scores = np.vstack(
        [contrasts(n)[codes, 1:].T for n, codes in zip(rows.levels, rows.codes, strict=True)]
    )
    scores -= (scores @ weights)[:, None]
    scores = (scores / np.sqrt(scores**2 @ weights + 1e-9)[:, None]).astype(np.float32)
    clear = _CLEAR / math.sqrt(max(rows.total, 1))
    linked = (np.abs((scores * weights) @ scores.T) > clear) + 2 * (owners[:, None] == owners)
    found: dict[Term, float] = {}
    for first in range(len(owners) - 2):
        rest, near = scores[first + 1 :], linked[first, first + 1 :]
        moments = np.abs((rest * (weights * scores[first])) @ rest.T)
        moments[near[:, None] + near + linked[first + 1 :, first + 1 :] > 1] = 0
        second, third = divmod(int(np.argmax(moments)), len(moments))
        if moments[second, third] > clear:
            triple = sorted(owners[[first, first + 1 + second, first + 1 + third]].tolist())
            found[tuple(triple)] = moments[second, third]
    return sorted(found, key=lambda triple: -found[triple])[: len(rows.levels)]
