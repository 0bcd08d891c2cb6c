"""A moderated F test of one linear model within another, with any subjects as a stratum of error.

What varies within subjects is tested against the spread within them, and what varies only between
them against the spread between them, as in a split-plot analysis. Each gene thus has a correlation
of its own.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from omiczoo.preprocessing.anova import FTest, VariancePrior, moderate
from omiczoo.preprocessing.linear import Basis, Values, contrast_variances, least_squares, span


class Tested(NamedTuple):
    test: FTest
    prior: VariancePrior


def with_subjects(basis: Basis, subject: np.ndarray | None) -> Basis:
    return basis if subject is None else span(np.c_[basis, np.eye(subject.max() + 1)[subject]])


def between_subjects(basis: Basis, subject: np.ndarray) -> Basis:
    """Subjects by the part of a model that is constant within each of them."""
    members = np.eye(subject.max() + 1)[subject]
    axes, cosines, _ = np.linalg.svd(
        (members / np.sqrt(members.sum(axis=0))).T @ basis, full_matrices=False
    )
    return span(axes[:, cosines > 1 - 1e-9] / np.sqrt(members.sum(axis=0))[:, None])


def subject_means(values: Values, basis: Basis, subject: np.ndarray) -> Values:
    """Less what the model explains within subjects, so that a missed visit moves no mean."""
    members, both = np.eye(subject.max() + 1)[subject], with_subjects(basis, subject)
    means = members / members.sum(axis=0)
    fitted = least_squares(values, both).coefficients @ both.T
    within = (
        np.linalg.pinv(basis - members @ (means.T @ basis), 1e-7)
        if both.shape[1] > len(members.T)
        else 0 * basis.T
    )
    own = (fitted - fitted @ within.T @ basis.T) @ means
    return np.where(~np.isnan(values) @ members > 0, own, np.nan)


def f_test(
    values: Values,
    full: Basis,
    null: Basis,
    weights: Values | None = None,
    subject: np.ndarray | None = None,
    coefficients: np.ndarray | None = None,
) -> Tested:
    """`coefficients` makes the tested ones from the samples, and serves only with `weights`."""
    if (
        weights is not None
        and coefficients is not None
        and subject is None
        and not np.isnan(values).any()
    ):
        return _as_limma(values, full, weights, coefficients @ full)
    strata = [(values, with_subjects(full, subject), with_subjects(null, subject), weights)]
    if subject is not None:
        members = np.eye(subject.max() + 1)[subject]
        # The spread between subjects does not fall with their counts, so all weigh alike.
        level = (
            None
            if weights is None
            else weights.mean(axis=1, keepdims=True) * np.ones(len(members.T))
        )
        models = between_subjects(full, subject), between_subjects(null, subject)
        strata.append((subject_means(values, null, subject), *models, level))
    tests, tested = [], []
    for response, larger, smaller, weight in strata:
        if larger.shape[1] > smaller.shape[1]:
            fit, without = (least_squares(response, model, weight) for model in (larger, smaller))
            tested.append(without.degrees - fit.degrees)
            gained = np.maximum(without.squares - fit.squares, 0)
            tests.append(Tested(*moderate(gained, tested[-1], fit.squares, fit.degrees)))
    if len(tests) == 1:
        return tests[0]
    # The strata are independent, so their χ² equivalents add.
    parts = [
        special.chdtri(df, np.maximum(each.test.p, 1e-300))
        for df, each in zip(tested, tests, strict=True)
    ]
    total, degrees = np.nansum(parts, axis=0), np.sum(np.where(np.isnan(parts), 0, tested), axis=0)
    degrees = np.where(degrees > 0, degrees, np.nan)
    return Tested(FTest(total / degrees, special.chdtrc(degrees, total)), tests[0].prior)


def _as_limma(values: Values, full: Basis, weights: Values, contrasts: np.ndarray) -> Tested:
    """F from the coefficients' t statistics and the design's own correlations (Smyth 2004).

    Under the null hypothesis it is all but the exact F, and it ranks genes as limma's users expect.
    """
    fit = least_squares(values, full, weights)
    t = fit.coefficients @ contrasts.T / np.sqrt(contrast_variances(full, weights, contrasts))
    unit = contrasts / np.linalg.norm(contrasts, axis=1, keepdims=True)
    between = np.sum(t @ np.linalg.inv(unit @ unit.T) * t, axis=1)
    return Tested(*moderate(between, np.full(len(t), len(contrasts)), fit.squares, fit.degrees))
