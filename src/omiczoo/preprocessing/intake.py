"""What `screen` and every model do first with a matrix: set its depths, and check its samples."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from omiczoo.io.checks import notify
from omiczoo.io.data import Matrix
from omiczoo.preprocessing.depth import METHODS, Normalisation
from omiczoo.preprocessing.duplicates import without_duplicates
from omiczoo.preprocessing.samples import check_samples, conditions_of
from omiczoo.preprocessing.scale import scale_of
from omiczoo.validation.errors import InputError

_SHIFT = 2  # the fold by which most rows must move: ordinary stress responses reach 1.6
_CHANCE = 0.005  # for each of the two signs of a shift


class Taken(NamedTuple):
    matrix: Matrix
    checks: pd.DataFrame  # as from `check_samples`, with the depths of counts


def take_in(
    matrix: Matrix,
    condition: Sequence[str | None],
    normalisation: Normalisation | None,
    *,
    counts: bool = False,
) -> Taken:
    """`counts` says that the values are counts, whatever they look like."""
    kind, labels = "counts" if counts else scale_of(matrix), conditions_of(matrix, condition)
    given = labels[labels != ""].duplicated().any()
    matrix = without_duplicates(matrix, labels, logs=kind == "log")
    labels = labels[labels.index.isin(matrix.values.columns)]
    matrix = replace(matrix, _copied_replicates=bool(given and labels.is_unique))
    if normalisation is None or kind != "counts":
        if normalisation is not None and (normalisation.size_factors or normalisation.spike_ins):
            raise InputError(
                f"size_factors and spike_ins scale counts, and the values of {matrix.source} were "
                "not taken as counts. Use --scale counts (scale= in read_matrix), or leave them "
                "out."
            )
        return Taken(matrix, check_samples(matrix, condition))
    matrix = normalisation._with_library_sizes(matrix)
    checks, sizes = check_samples(matrix, condition), matrix.library_sizes
    assert sizes is not None
    totals = matrix.values.sum()[checks.index]
    checks = checks.assign(
        library_size=sizes, factor=sizes / totals.where(totals > 0), normalised_by=sizes.name
    )
    if sizes.name in (METHODS["tmm"], METHODS["ratios"]):
        _doubt_shift(checks[(checks["problem"] == "") & (totals > 0)], matrix.source)
    return Taken(matrix, checks)


def _doubt_shift(checks: pd.DataFrame, source: str) -> None:
    """Most rows move one way if depth or composition follows the conditions."""
    for column, measure in (
        ("factor", "their shares of the reads"),
        ("library_size", "their counts"),
    ):
        logs = pd.Series(np.log(checks[column].to_numpy())).groupby(checks["condition"].to_numpy())
        means, left = logs.mean(), len(checks) - logs.ngroups
        if logs.ngroups < 2 or np.ptp(means) < np.log(_SHIFT):
            continue
        if left:
            between = logs.transform("mean").var(ddof=0) * len(checks) / (logs.ngroups - 1)
            within = (logs.var(ddof=0) * logs.size()).sum() / left
            if special.fdtrc(logs.ngroups - 1, left, between / (within + 1e-12)) > _CHANCE:
                continue
        elif column != "factor":  # without replicates, depths may differ for any reason
            continue
        notify(
            f"Most rows of {source} move one way: {measure} are {np.exp(np.ptp(means)):.1f} times "
            f"lower in {means.idxmin()!r} than in {means.idxmax()!r}. The data cannot tell a "
            "global shift from sequencing depth, so this was normalised away. If such a shift is "
            "possible, give spike-ins with --spike-ins PREFIX, or the sheet's column of their "
            "reads with --size-factors COLUMN (spike_ins= and size_factors= in Python)."
        )
        return
