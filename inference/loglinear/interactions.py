"""Test the terms of three factors and more that a graph allows.

Such a term appears in the logit regression of each of its factors on that factor's neighbours. It
gets the largest of those Wald tests' p-values, adjusted over the terms of its order. A standard
normal prior keeps an empty cell from passing for a huge effect.
"""

import itertools
from collections.abc import Collection, Iterable

import numpy as np
from scipy.special import chdtrc

from omiczoo.inference.loglinear.graph import Pair, adjust, neighbours_of
from omiczoo.inference.loglinear.regression import Basis, expand, predictors_of, ridge
from omiczoo.models.loglinear.rows import Rows, Term, parts

_LARGEST = 500  # coefficients of a regression; a factor with more leaves its terms to the others


def weigh_interactions(
    rows: Rows,
    edges: Collection[Pair],
    structural: Collection[Term],
    hints: Collection[Term],
    max_order: int,
    rate: float,
) -> dict[Term, float]:
    """The adjusted p-value of each term that was tested. Those in `structural` zeros are not.

    Every triangle is tested. A larger clique is, if one of its parts passed or it is in `hints`.
    """
    basis, fixed = Basis(rows), set(parts(structural))
    neighbours = neighbours_of(
        [*edges, *(term for term in fixed if len(term) == 2)], len(rows.levels)
    )
    held, results = fixed | set(edges), dict[Term, float]()
    for order in range(3, max_order + 1):
        grown = {
            tuple(sorted([*term, factor]))
            for term in held
            if len(term) == order - 1
            for factor in set.intersection(*(neighbours[each] for each in term))
        }
        hinted = (term for term in hints if len(term) == order)
        grown.update(
            t for t in hinted if all(b in neighbours[a] for a, b in itertools.combinations(t, 2))
        )
        if not (candidates := sorted(grown - fixed)):
            continue
        model, p_values = parts([*held, *candidates]), dict[Term, float]()
        for factor in set().union(*candidates):
            for term, p in _wald_tests(basis, factor, predictors_of(factor, model), order):
                p_values[term] = max(p, p_values.get(term, 0))
        adjusted = adjust(
            len(candidates) * np.array([p_values.get(term, 1) for term in candidates])
        )
        results.update(zip(candidates, adjusted.tolist(), strict=True))
        held.update(parts(term for term in candidates if results[term] <= rate))
    return results


def _wald_tests(
    basis: Basis, response: int, terms: list[Term], order: int
) -> Iterable[tuple[Term, float]]:
    size = basis.width((response,))
    rows = basis.rows.observed([response, *set().union(*terms)])
    if size * sum(map(basis.width, terms)) > _LARGEST or not rows.total:
        return
    linear, information = expand(basis, rows, response, terms, 1.0)
    covariance = np.linalg.inv(information + ridge(information, 1.0))
    mode = covariance @ linear
    for term, places in basis.split(terms, np.arange(len(mode)).reshape(-1, size)).items():
        if len(term) == order - 1:
            at = places.ravel()
            statistic = mode[at] @ np.linalg.solve(covariance[np.ix_(at, at)], mode[at])
            yield tuple(sorted([*term, response])), float(chdtrc(len(at), max(statistic, 0)))
