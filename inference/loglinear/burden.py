"""Edges between genes, in tumours that differ in how many mutations they have.

If each tumour has its own rate, which multiplies the odds of every gene (Rasch 1960), the table is
log-linear with one more term: a function of the tumour's total. So given all other genes,

    logit P(gene i is mutated) = a_i + h(mutations in genes other than i) + Σ_j β_ij x_j

and an edge is a β_ij that is not 0. Here h is a spline of each gene's own, since drivers follow the
burden less than passengers do. Each β is judged by a score test in the regressions of both its
ends, with a saddlepoint tail (Dey et al. 2017), since most mutations are rare.
"""

from collections.abc import Collection
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import expit, log_ndtr, ndtr

from omiczoo.inference.loglinear.graph import Pair, Tested, adjust, error_shares, neighbours_of
from omiczoo.inference.loglinear.independence import association, cross_tabulate
from omiczoo.models.loglinear.rows import MISSING, Rows, Term

_RIDGE = 0.05  # a prior precision, which only keeps a separated fit finite
_NORMAL = 2.0  # standard errors, within which the normal tail will do
_LISTED = 0.05  # the p-value up to which a pair is reported
_STRATUM = 10  # tumours of like risk that are pooled for an odds ratio
_ROUNDS = 25


class Cohort(NamedTuple):
    rows: Rows  # one for each tumour
    genes: Bool[np.ndarray, " factor"]  # the others are clinical
    present: Int[np.ndarray, " factor"]  # the level that means "mutated"
    others: Float[np.ndarray, " tumour"]  # mutated genes that are not in the table

    @property
    def hits(self) -> Bool[np.ndarray, "gene tumour"]:
        return (self.rows.codes == self.present[:, None])[self.genes]

    @property
    def mutated(self) -> Float[np.ndarray, "gene tumour"]:
        """With a gene's frequency where it is not known."""
        known = self.rows.codes[self.genes] != MISSING
        shares = self.hits.sum(axis=1) / np.maximum(known.sum(axis=1), 1)
        return np.where(known, self.hits, shares[:, None])

    @property
    def totals(self) -> Float[np.ndarray, " tumour"]:
        return self.hits.sum(axis=0) + self.others


def burden_matters(cohort: Cohort) -> bool:
    """Whether genes go with the other mutations of their tumours, beyond their closest partners."""
    mutated = cohort.mutated
    genes, tumours = mutated.shape
    if np.ptp(cohort.others):
        ranks = (_ranks(each) for each in (mutated.sum(axis=0), cohort.others))
        if abs(_correlations(np.array([*ranks]))[0, 1]) * np.sqrt(tumours) > _NORMAL:
            return True
    correlations = _correlations(mutated)
    pairs = np.clip(correlations[np.triu_indices(genes, 1)] * np.sqrt(tumours), -2.5, 2.5)
    if genes < 10 or pairs.sum() < _NORMAL * np.sqrt(len(pairs)):
        return False
    # In a sparse network too, linked factors raise the total. But they then explain all of it.
    beyond = []
    for gene, own in enumerate(np.argsort(-np.abs(correlations), axis=1)[:, :3]):
        partners = np.c_[np.ones(tumours), mutated[own[own != gene]].T]
        both = np.c_[mutated[gene], np.log1p(mutated.sum(axis=0) - mutated[own].sum(axis=0))]
        left = both - partners @ np.linalg.lstsq(partners, both)[0]
        beyond.append(_correlations(left.T)[0, 1] * np.sqrt(tumours))
    return bool(np.median(beyond) > 0.5)


def _ranks(values: np.ndarray) -> np.ndarray:
    ordered = np.sort(values)
    return np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")


def _correlations(rows: np.ndarray) -> np.ndarray:
    centred = rows - rows.mean(axis=1, keepdims=True)
    centred /= np.linalg.norm(centred, axis=1, keepdims=True) + 1e-12
    return centred @ centred.T


class _Null(NamedTuple):
    """One gene's regression on its burden and some factors, in the tumours where it is known."""

    known: np.ndarray
    response: np.ndarray
    design: np.ndarray
    logits: np.ndarray


class Regressions:
    def __init__(self, cohort: Cohort) -> None:
        self.cohort, rows = cohort, cohort.rows
        # A binary factor has one column to test, and any other has one for each level.
        levels = [range(size == 2, size) for size in rows.levels]
        self._owner = np.repeat(np.arange(len(levels)), [*map(len, levels)])
        codes = rows.codes[self._owner]
        hits, known = codes == np.concatenate(levels)[:, None], codes != MISSING
        shares = hits.sum(axis=1) / np.maximum(known.sum(axis=1), 1)
        self._columns, self._totals = np.where(known, hits, shares[:, None]), cohort.totals
        self.null, self.p_values = cache(self._null), cache(self._p_values)

    def _null(self, gene: int, given: Term) -> _Null:
        codes = self.cohort.rows.codes[gene]
        known = codes != MISSING
        response = (codes[known] == self.cohort.present[gene]).astype(float)
        burden = _spline(self._totals[known] - response)
        design = np.c_[burden, self._columns[np.isin(self._owner, given)][:, known].T]
        point = np.zeros(design.shape[1])
        point[0] = np.log((response.sum() + 0.5) / (len(response) - response.sum() + 0.5))
        prior = _RIDGE * np.r_[0.01, np.ones(len(point) - 1)]
        for _ in range(50):
            p = expit(design @ point)
            information = (design.T * (p * (1 - p))) @ design + np.diag(prior)
            move = np.linalg.solve(information, design.T @ (response - p) - prior * point)
            point += move / max(1, np.abs(design @ move).max() / 2)
            if np.abs(move).max() < 1e-4:
                break
        return _Null(known, response, design, design @ point)

    def _p_values(self, gene: int, given: Term, only: int | None = None) -> np.ndarray:
        """Of adding each factor, or `only` one. A clinical one is judged by its best level."""
        known, response, design, logits = self.null(gene, given)
        tried = self._owner == only if only is not None else ~np.isin(self._owner, [gene, *given])
        p, columns = expit(logits), self._columns[tried][:, known]
        weighted = design.T * (p * (1 - p))
        ridge = 1e-6 * np.eye(design.shape[1])
        left = (
            columns - np.linalg.solve(weighted @ design + ridge, weighted @ columns.T).T @ design.T
        )
        found = np.ones(len(self.cohort.genes))
        np.minimum.at(found, self._owner[tried], _score_tests(left, response, logits))
        return np.minimum(found * np.bincount(self._owner), 1)

    def p_value(self, gene: int, neighbours: Term, other: int) -> float:
        if other in neighbours:
            return self.p_values(gene, tuple(n for n in neighbours if n != other), other)[other]
        return self.p_values(gene, neighbours)[other]

    def table(self, gene: int, neighbours: Term, other: int) -> np.ndarray:
        """The pair's counts among tumours of like risk, by the regression without `other`."""
        known, _, _, logits = self.null(gene, tuple(n for n in neighbours if n != other))
        rows, size = self.cohort.rows.take(known), -(-len(logits) // _STRATUM)
        # Tumours of equal risk stay together, so that the order of the rows changes nothing.
        stratum = np.searchsorted(np.sort(logits.round(9)), logits.round(9)) // _STRATUM
        codes = np.vstack([rows.codes[sorted([gene, other])], stratum])
        levels = (*(rows.levels[each] for each in sorted([gene, other])), size)
        return cross_tabulate(Rows(codes, rows.counts, levels), 0, 1, [2])


def _spline(counts: np.ndarray) -> Float[np.ndarray, "tumour column"]:
    """Linear in the log count between its quantiles. A MAF omits the tumours with no mutation at
    all, so a count of 0 has a column of its own.
    """
    logs = np.log1p(counts)
    knots = np.unique(np.quantile(logs, [0, 0.5, 0.9]))
    return np.c_[np.ones(len(logs)), np.maximum(logs[:, None] - knots, 0), counts == 0]


def _score_tests(
    columns: Float[np.ndarray, "column tumour"], y: np.ndarray, logits: np.ndarray
) -> np.ndarray:
    """Two-sided p-values of Σ column × (y − p), for independent Bernoulli y."""
    p = expit(logits)
    scores, variances = columns @ (y - p), columns**2 @ (p * (1 - p))
    z = np.where(variances > 1e-3, scores, 0) / np.sqrt(variances + 1e-12)
    found, far = 2 * ndtr(-np.abs(z)), np.abs(z) > _NORMAL
    signed, score = columns[far] * np.sign(z[far])[:, None], np.abs(scores[far])
    # Both tails at the same distance, since a rare count cannot fall as far as it can rise.
    found[far] = sum(_upper_tail(side * signed, score, logits) for side in (1, -1))
    return np.minimum(found, 1)


def _upper_tail(columns: np.ndarray, score: np.ndarray, logits: np.ndarray) -> np.ndarray:
    """By the saddlepoint approximation of Barndorff-Nielsen (1986)."""
    p, t = expit(logits), np.zeros(len(score))
    centre, curvature, moving = columns @ p, np.ones(len(score)), np.arange(len(score))
    for _ in range(40):
        own = columns[moving]
        tilted = expit(logits + t[moving, None] * own)
        curvature[moving] = np.sum(own**2 * tilted * (1 - tilted), axis=1) + 1e-12
        move = ((score + centre)[moving] - np.sum(own * tilted, axis=1)) / curvature[moving]
        t[moving] += np.clip(move, -1, 1)
        if not len(moving := moving[np.abs(move) >= 1e-4]):
            break
    shifted = np.logaddexp(0, logits + t[:, None] * columns) - np.logaddexp(0, logits)
    w = np.sqrt(np.maximum(2 * (t * (score + centre) - shifted.sum(axis=1)), 1e-12))
    u = np.maximum(t * np.sqrt(curvature), 1e-12)
    return np.exp(np.minimum(log_ndtr(-w - np.log(u / w) / w), -(w**2) / 2))


def share_linked(regressions: Regressions) -> float:
    """The share of all pairs of genes that burden alone clearly fails to explain."""
    genes = np.flatnonzero(regressions.cohort.genes)
    some = genes[:: 1 + len(genes) // 12]
    return float(np.mean([regressions.p_values(int(gene), ())[genes] < 1e-3 for gene in some]))


def weigh_edges_given_burden(
    regressions: Regressions, rate: float, forced: Collection[Pair] = ()
) -> dict[Pair, Tested]:
    """Grow the graph by each factor's clearest partner, testing all pairs again given the edges."""
    rows, genes = regressions.cohort[:2]
    pairs = [(int(a), int(b)) for a, b in np.transpose(np.triu_indices(len(genes), 1))]
    pairs = [pair for pair in pairs if pair not in forced]
    shares = error_shares(rows)[*np.transpose(pairs)] if pairs else np.zeros(0)
    plain = cache(lambda pair: association(cross_tabulate(rows, pair[0], pair[1], ())))
    edges, seen = frozenset[Pair](), set()
    for _ in range(_ROUNDS):
        seen.add(edges)
        around = [tuple(sorted(each)) for each in neighbours_of([*edges, *forced], len(genes))]

        def p_value(pair: Pair, around: list[Term] = around) -> float:
            ends = [(a, b) for a, b in (pair, pair[::-1]) if genes[a]]
            sides = [regressions.p_value(a, around[a], b) for a, b in ends]
            return max(sides) if sides else plain(pair).p

        p = np.array([*map(p_value, pairs)])
        fdr = adjust(p / shares)
        passed = [pairs[at] for at in np.argsort(p, kind="stable") if fdr[at] <= rate]
        grown, busy = set(edges) & set(passed), set[int]()
        for pair in passed:
            if pair not in edges and not busy & set(pair):
                grown.add(pair)
            busy |= set() if pair in edges else set(pair)
        if (edges := frozenset(grown)) in seen:
            break
    tested = {}
    for at in np.flatnonzero((p <= _LISTED) | (fdr <= rate)):
        gene, other = sorted(pair := pairs[at], key=lambda end: (not genes[end], len(around[end])))
        given = tuple(n for n in around[gene] if n != other and genes[gene])
        found = (
            association(regressions.table(gene, around[gene], other))
            if genes[gene]
            else plain(pair)
        )
        tested[pair] = Tested(found._replace(p=p[at], varies=False), given, fdr[at])
    return tested
