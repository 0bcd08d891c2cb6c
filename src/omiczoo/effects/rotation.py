"""Whether the samples as a whole support a comparison, by rotating them (Langsrud 2005).

The genes of one sample err together. A prior that is learned from all genes takes such an error for
a shared pattern of effects, and would lend it to each. A rotation keeps the genes' correlations.
"""

import numpy as np
from jaxtyping import Float

from omiczoo.inference.effects.posterior import Columns
from omiczoo.preprocessing.linear import Values, span

SIGNIFICANCE = 0.05
_ROTATIONS, _COSTLY_ROTATIONS = 999, 199
_MOST_GENES = 5000  # that are searched for the best one, the most variable first


def support(
    values: Values,
    prior_squares: np.ndarray,
    columns: Columns,
    subject_ratio: float,
    contrasts: np.ndarray,
    generator: np.random.Generator,
) -> Float[np.ndarray, " contrasts"]:
    """Each contrast's p-value, raised to at least that of all the effects together."""
    covariance = np.eye(values.shape[1]) + subject_ratio * columns.subjects @ columns.subjects.T
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))
    null = span(whitening @ columns.adjusted)
    tested = whitening @ columns.tested
    tested -= null @ (null.T @ tested)
    effects, identity = span(tested), np.eye(len(tested))
    residual = span(identity - null @ null.T - effects @ effects.T)

    def test(directions: np.ndarray) -> float:
        axes = whitening.T @ np.c_[directions, residual]
        return _p_value(values @ axes, directions.shape[1], prior_squares, generator)

    overall = test(effects)
    if effects.shape[1] == 1:
        return np.full(len(contrasts), overall)
    directions = np.linalg.pinv(tested).T @ contrasts.T
    return np.maximum([test(x[:, None] / np.linalg.norm(x)) for x in directions.T], overall)


def _p_value(
    coordinates: np.ndarray, tested: int, prior_squares: np.ndarray, generator: np.random.Generator
) -> float:
    """The first axes are tested, by their share of all genes' squares and of the best gene's."""
    own = np.sum(coordinates**2, axis=1)
    units = coordinates / np.sqrt(own + prior_squares)[:, None]
    gram, shares = units.T @ units, np.sum(units[:, :tested] ** 2, axis=1)
    count = max(min(_ROTATIONS, 10**9 // (len(gram) ** 2 * tested)), 99)
    turns = np.linalg.qr(generator.normal(size=(count, len(gram), tested)))[0]
    p = (1 + np.sum(np.sum(gram @ turns * turns, axis=(1, 2)) >= shares.sum())) / (1 + count)
    if 2 * p > SIGNIFICANCE:
        candidates = units[np.argsort(-own / prior_squares, kind="stable")[:_MOST_GENES]]
        best = np.sum(candidates[:, :tested] ** 2, axis=1).max()
        beaten = [
            np.sum((candidates @ turn) ** 2, axis=1).max() >= best
            for turn in turns[:_COSTLY_ROTATIONS]
        ]
        p = min(p, (1 + sum(beaten)) / (1 + len(beaten)))
    return min(2 * p, 1)
