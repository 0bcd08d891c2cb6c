"""Samples that are copies of each other, and would pass for replicates that agree perfectly."""

import numpy as np
import pandas as pd

from omiczoo.io.checks import notify
from omiczoo.io.data import Matrix
from omiczoo.validation.errors import listing

_ROWS, _FEWEST_ROWS = 2000, 30
_MOST_SAMPLES = 5000  # the table of their distances then takes a gigabyte to make
# A copy lies this many times nearer than most pairs of samples, and than most nearest neighbours.
# The experiment `claims` finds no true replicates so near.
_NEARER, _THAN_REPLICATES = 30, 5
_FINEST = 0.03  # a difference of logs: no assay repeats to within 2 or 3%
# Of the variance that counting alone puts between two libraries. Redrawn counts have half.
_UNDER_POISSON = 0.65


def without_duplicates(matrix: Matrix, condition: pd.Series, *, logs: bool) -> Matrix:
    """Name all copies, and keep only the first of those that were given as replicates."""
    names = pd.Index(sorted(matrix.values.columns))
    values = matrix.values.iloc[:: 1 + len(matrix.values) // _ROWS][names].to_numpy(float)
    group = condition[names].to_numpy(object)
    pairs = (
        _copies(values, logs) if len(values) >= _FEWEST_ROWS and len(names) <= _MOST_SAMPLES else []
    )
    within = {names[b]: names[a] for a, b in pairs[::-1] if group[a] == group[b] != ""}
    across = {names[b]: names[a] for a, b in pairs[::-1] if not {names[a], names[b]} & set(within)}
    for copies, remedy in (
        (
            within,
            "A copy is no replicate, so only the first of each is used. Remove the copies, or "
            "give the true replicates.",
        ),
        (across, "Check that no file or column was given twice."),
    ):
        if copies:
            said = listing((f"{copy} = {first}" for copy, first in sorted(copies.items())), 12)
            notify(
                f"{matrix.source} has duplicate samples, identical or nearly so: {said}. {remedy}"
            )
    return (
        matrix._subset(slice(None), ~matrix.values.columns.isin(list(within))) if within else matrix
    )


def distances(profiles: np.ndarray) -> np.ndarray:
    """The standard deviation of two samples' differences, over the rows that both have."""
    seen, values = 1.0 - np.isnan(profiles), np.nan_to_num(profiles)
    sums, squares, rows = values.T @ seen, (values**2).T @ seen, np.maximum(seen.T @ seen, 1)
    mean_square = (squares + squares.T - 2 * values.T @ values) / rows
    return np.sqrt(np.maximum(mean_square - ((sums - sums.T) / rows) ** 2, 0))


@np.errstate(all="ignore")
def _copies(values: np.ndarray, logs: bool) -> list[tuple[int, int]]:
    seen = ~np.isnan(values)
    # A column that is constant, such as a reference time of zeros, is a copy of nothing.
    varies = np.fmax.reduce(values, axis=0) > np.fmin.reduce(values, axis=0)
    first, second = np.nonzero(
        np.triu(np.outer(varies, varies) & (seen.T * 1.0 @ seen >= _FEWEST_ROWS), 1)
    )
    if not len(first):
        return []
    shown = (
        values
        if logs
        else np.log1p(values * np.nansum(values) / len(values.T) / np.nansum(values, axis=0))
    )
    size = np.nanmax(np.abs(shown))
    apart, nearest = distances(shown / size)[first, second], np.full(len(values.T), np.inf)
    for side in (first, second):
        np.minimum.at(nearest, side, apart)
    # Strong effects put true replicates near too, but then all are, and none beyond measurement.
    usual = np.median(nearest[np.isfinite(nearest)])
    bound = min(np.quantile(apart, 0.75) / _NEARER, max(usual / _THAN_REPLICATES, _FINEST / size))
    copied = apart <= max(bound, 1e-7)
    if not logs and np.array_equal(values, values.round(), equal_nan=True):
        closest = np.argsort(apart)[: 3 * len(values.T)]
        # If all pairs are that steady, the values are no counts.
        for at in closest[apart[closest] < 0.8 * np.quantile(apart, 0.75)]:
            copied[at] |= _steadier_than_counting(values[:, first[at]], values[:, second[at]])
    return list(zip(first[copied].tolist(), second[copied].tolist(), strict=True))


def _steadier_than_counting(one: np.ndarray, other: np.ndarray) -> bool:
    covered = one + other >= 20
    if covered.sum() < _FEWEST_ROWS:
        return False
    total, share = (one + other)[covered], one[covered].sum() / (one + other)[covered].sum()
    ratio = np.mean((one[covered] - share * total) ** 2 / (total * share * (1 - share)))
    return bool(
        np.log(ratio + 1e-12) < min(np.log(_UNDER_POISSON), -5 * np.sqrt(2 / covered.sum()))
    )
