"""Choose the edges of the independence graph, at a stated false discovery rate.

A search proposes more edges than there are. Each is tested given a set of factors that blocks every
other path between its ends, and the weakest are dropped, which shrinks the others' sets. The
p-values are then adjusted for all pairs of factors, proposed or not, by the weighted procedure of
Benjamini and Hochberg (Genovese et al. 2006).
"""

import itertools
from collections.abc import Collection, Iterable
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from omiczoo.inference.loglinear.independence import (
    Association,
    association,
    cross_tabulate,
    rough_excess,
)
from omiczoo.inference.loglinear.ordering import Network
from omiczoo.models.loglinear.rows import MISSING, Rows, Term

Pair = tuple[int, int]

_KEPT = 0.01  # an edge with a smaller p-value is a path that other tests must block
_ADMITTED = 0.05  # the family-wise error rate at which a runner-up becomes such a path
_EXPLAINED = 0.05  # an edge is explained away if one more factor raises its p-value past this
_FULL_WEIGHT = 5.0  # the variance of a count at which a pair has its full share of the error rate


class Tested(NamedTuple):
    association: Association
    given: Term
    fdr: float


def weigh_edges(rows: Rows, network: Network, forced: Collection[Pair] = ()) -> dict[Pair, Tested]:
    """Test what the network proposes. The `forced` edges are in the graph whatever the data say."""
    tested = cache(lambda pair, given: association(cross_tabulate(rows, pair[0], pair[1], given)))
    results: dict[Pair, tuple[Association, Term]] = {}
    shares = error_shares(rows)

    def test(pairs: Iterable[Pair], edges: list[Pair]) -> None:
        neighbours = neighbours_of([*edges, *forced], len(rows.levels))
        for pair in pairs:
            given = _separator(neighbours, pair, rows.levels)
            results[pair] = tested(pair, given), given

    def prune(edges: list[Pair]) -> list[Pair]:
        while True:
            test(edges, edges)
            weak = [pair for pair in edges if results[pair][0].p > _KEPT]
            if not weak:
                return edges
            weak.sort(key=lambda pair: -results[pair][0].p)
            edges = sorted(set(edges) - set(weak[: 1 + len(weak) // 3]))

    moral, runners_up = _proposed(network)
    edges = prune(sorted(moral - set(forced)))
    # The search has judged against these, so they get no credit for the edges that were found.
    later = sorted(runners_up - moral - set(forced))
    test(later, edges)
    handicaps = dict.fromkeys(later, max(len(edges), 1))
    edges = prune(
        edges + [pair for pair in later if results[pair][0].p <= _ADMITTED * shares[pair]]
    )

    neighbours = neighbours_of([*edges, *forced], len(rows.levels))
    for pair in [pair for pair, (found, _) in results.items() if found.p <= _EXPLAINED]:
        rival = _rival(rows, neighbours, pair, results[pair][1])
        if rival and tested(pair, rival).p > _EXPLAINED:
            results[pair] = tested(pair, rival), rival
    scaled = [
        found.p * handicaps.get(pair, 1) / shares[pair] for pair, (found, _) in results.items()
    ]
    adjusted = zip(results, adjust(np.array(scaled)), strict=True)
    return {pair: Tested(*results[pair], fdr) for pair, fdr in adjusted}


def adjust(scaled: np.ndarray) -> np.ndarray:
    """Benjamini–Hochberg, for p-values that are each divided by their share of the error rate."""
    order = np.argsort(-scaled, kind="stable")
    adjusted = np.empty(len(scaled))
    adjusted[order] = np.minimum.accumulate(scaled[order] / np.arange(len(scaled), 0, -1))
    return np.minimum(adjusted, 1)


def _proposed(network: Network) -> tuple[set[Pair], set[Pair]]:
    """The pairs within each family, which make the moral graph, and the runners-up."""
    moral: set[Pair] = set()
    runners_up: set[Pair] = set()
    for child, parents in enumerate(network.parents):
        moral.update(itertools.combinations(sorted([child, *parents]), 2))
        runners_up.update(
            (min(child, each), max(child, each)) for each in network.runners_up[child]
        )
    return moral, runners_up


def neighbours_of(edges: Iterable[Term], factors: int) -> list[set[int]]:
    neighbours: list[set[int]] = [set() for _ in range(factors)]
    for first, second in edges:
        neighbours[first].add(second)
        neighbours[second].add(first)
    return neighbours


def _separator(neighbours: list[set[int]], pair: Pair, levels: tuple[int, ...]) -> Term:
    """The neighbours of one end that the other can reach, for the end at which they are fewer."""

    def around(near: int, far: int) -> Term:
        fence, reached, frontier = neighbours[near] - {far}, {near, far}, {far}
        while frontier and not fence <= reached:
            new = set().union(*(neighbours[factor] for factor in frontier)) - reached
            reached |= new
            frontier = new - fence
        return tuple(sorted(fence & reached))

    sides = around(*pair), around(*pair[::-1])
    return min(sides, key=lambda side: sum(np.log(levels[factor]) for factor in side))


def _rival(rows: Rows, neighbours: list[set[int]], pair: Pair, given: Term) -> Term:
    """`given`, and the one more neighbour that best explains the edge away.

    Of two factors that nearly always agree, the search may have linked the wrong one to a third.
    """
    others = (neighbours[pair[0]] | neighbours[pair[1]]) - {*pair, *given}
    # `given` is merged into one factor, so that each option costs one pass and not one a factor.
    stratum, size = rows.strata(given)
    stratum[(rows.codes[list(given)] == MISSING).any(axis=0)] = MISSING

    def excess(other: int) -> float:
        codes = np.vstack([rows.codes[[*pair, other]], stratum])
        levels = *(rows.levels[factor] for factor in (*pair, other)), size
        return rough_excess(cross_tabulate(Rows(codes, rows.counts, levels), 0, 1, (3, 2)))

    return tuple(sorted([*given, min(sorted(others), key=excess)])) if others else ()


def error_shares(rows: Rows) -> Float[np.ndarray, "factor factor"]:
    """Each pair's share of the error rate. It rests on the margins, on which the tests condition.

    Two rare factors can show little, so adding such factors hardly raises the bar for the others.
    """
    margins = [rows.margin(factor) for factor in range(len(rows.levels))]
    spreads = np.array([1 - np.sum((each / max(each.sum(), 1)) ** 2) for each in margins]) / 2
    weights = np.triu(np.clip(rows.total * np.outer(spreads, spreads) / _FULL_WEIGHT, 1e-9, 1), 1)
    return weights / max(weights.sum(), 1e-300)
