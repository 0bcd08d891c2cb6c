"""One factor as the response of a logit regression on terms made of the others.

Here a term names the predictors alone, so () is the response's main effect. Their contrasts are
centred. Otherwise the product of two rare factors is nearly a sum of their main effects, and a
penalty or a prior cannot tell the three apart.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import log_softmax

from omiczoo.models.loglinear.contrasts import along_each_axis, by_term, contrasts
from omiczoo.models.loglinear.rows import Rows, Term

_NEWTON_STEPS = 50


@dataclass(frozen=True)
class Basis:
    rows: Rows  # whose margins centre the contrasts

    @cached_property
    def means(self) -> list[np.ndarray]:
        margins = map(self.rows.margin, range(len(self.rows.levels)))
        return [each @ contrasts(len(each))[:, 1:] / max(each.sum(), 1) for each in margins]

    def width(self, term: Term) -> int:
        return math.prod(self.rows.levels[factor] - 1 for factor in term)

    def design(self, codes: np.ndarray, terms: Sequence[Term]) -> Float[np.ndarray, "column row"]:
        centred = {
            f: (contrasts(self.rows.levels[f])[:, 1:] - self.means[f]).T.take(codes[f], axis=1)
            for f in set().union(*terms)
        }
        blocks = []
        for term in terms:
            blocks.append(np.ones((1, codes.shape[1])))
            for factor in term:
                blocks[-1] = (blocks[-1][:, None] * centred[factor]).reshape(-1, codes.shape[1])
        return np.concatenate(blocks)

    def split(self, terms: Sequence[Term], values: np.ndarray) -> dict[Term, np.ndarray]:
        """Cut an array with a row for each column of the design into one for each term."""
        ends = np.cumsum([self.width(term) for term in terms])
        return dict(zip(terms, np.split(values, ends[:-1]), strict=True))

    def uncentred(self, response: int, blocks: dict[Term, np.ndarray]) -> dict[Term, np.ndarray]:
        """The same logits in plain polynomial contrasts, which takes every part of each term."""
        plain: dict[Term, np.ndarray] = {}
        for term, block in blocks.items():
            block = block.reshape(*(self.width((factor,)) for factor in term), -1)
            changes = [np.vstack([-self.means[f], np.eye(len(self.means[f]))]) for f in term]
            block = along_each_axis(block, [*changes, np.eye(block.shape[-1])])
            for part, share in by_term(term, block):
                plain[*part, response] = plain.get((*part, response), 0) + share
        return dict(sorted(plain.items(), key=lambda item: (len(item[0]), item[0])))


class Expansion(NamedTuple):
    """The log-likelihood near the mode, as linear′β − β′ information β / 2.

    The response's contrast varies fastest.
    """

    linear: Float[np.ndarray, " coefficient"]
    information: Float[np.ndarray, "coefficient coefficient"]


def predictors_of(response: int, terms: Iterable[Term]) -> list[Term]:
    """The response's main effect, and what is left of each larger term that holds it."""
    larger = (term for term in terms if response in term and len(term) > 1)
    return [(), *(tuple(factor for factor in term if factor != response) for term in larger)]


def response_counts(rows: Rows, response: int, merged: np.ndarray, size: int) -> np.ndarray:
    """Count the response's levels, given the row that each was merged into."""
    levels = rows.levels[response]
    cells = merged * levels + rows.codes[response]
    return np.bincount(cells, rows.counts, size * levels).reshape(size, levels)


def expand(
    basis: Basis,
    rows: Rows,
    response: int,
    terms: Sequence[Term],
    precision: float,
    free: int | None = None,
) -> Expansion:
    """Find the mode under a normal prior of this precision, by Newton's method.

    With `free`, only that many terms move, and the later ones stay at zero.
    """
    patterns, merged = rows.collapse(sorted(set().union(*terms)))
    counts = response_counts(rows, response, merged, len(patterns.counts))
    design, coding = basis.design(patterns.codes, terms), contrasts(counts.shape[1])[:, 1:]
    totals, point = counts.sum(axis=1), np.zeros((len(design), coding.shape[1]))

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        logs = log_softmax(design.T @ point @ coding.T, axis=1)
        return np.sum(counts * logs) - precision * np.sum(point**2) / 2, np.exp(logs)

    value, p = objective(point)
    moving = slice(sum(map(basis.width, terms[:free])) * coding.shape[1])
    for _ in range(_NEWTON_STEPS):
        score = (design @ (counts - totals[:, None] * p) @ coding).ravel()
        information = _information(design, totals, p, coding)
        linear, gradient = score + information @ point.ravel(), score - precision * point.ravel()
        move, corner = np.zeros_like(gradient), information[moving, moving]
        move[moving] = np.linalg.solve(corner + ridge(corner, precision), gradient[moving])
        if move @ gradient < 1e-3 + 1e-12 * abs(value):
            break
        for length in 0.5 ** np.arange(30):
            trial = point + length * move.reshape(point.shape)
            if (found := objective(trial))[0] >= value:
                point, (value, p) = trial, found
                break
    return Expansion(linear, information)


def ridge(information: np.ndarray, precision: float) -> np.ndarray:
    """The prior's precision, or more where n dwarfs it so far that rounding would lose it."""
    return np.eye(len(information)) * max(precision, 1e-12 * information.max())


def _information(
    design: np.ndarray, totals: np.ndarray, p: np.ndarray, coding: np.ndarray
) -> np.ndarray:
    means, size = p @ coding, coding.shape[1]
    blocks = np.empty((len(design), size, len(design), size))
    for a, b in itertools.combinations_with_replacement(range(size), 2):
        weights = totals * (p @ (coding[:, a] * coding[:, b]) - means[:, a] * means[:, b])
        blocks[:, a, :, b] = blocks[:, b, :, a] = (design * weights) @ design.T
    return blocks.reshape(len(design) * size, -1)
