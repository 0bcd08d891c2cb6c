"""Check a matrix against MBASIC's settings, and arrange it for the kernels."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from omiczoo.inference.mbasic.observations import Observations
from omiczoo.io.checks import notify
from omiczoo.io.data import Matrix
from omiczoo.mbasic import checks, offsets
from omiczoo.mbasic.coordinates import exclude, find_coordinates
from omiczoo.mbasic.settings import MBASICSettings
from omiczoo.models.mbasic.cells import Cells, Design
from omiczoo.validation.errors import InputError, listing


class Prepared(NamedTuple):
    """Samples and conditions are sorted by name, so that their order cannot change a result."""

    observations: Observations
    ids: pd.Index
    samples: list[str]
    conditions: list[str]
    sheet: pd.DataFrame  # the columns that the settings name, in the sheet's order
    ties: Int[np.ndarray, "ties conditions"]
    covariate: str | None
    first_state: int  # how the data write the lowest observed state
    measured: int  # loci that have a value
    coordinates: pd.DataFrame | None
    excluded: int
    terms: offsets.Terms
    annotation: pd.DataFrame  # the columns that the terms name
    order: list[str]  # the conditions as they first appear in the sheet
    own: Any = None  # what the form adds


def prepare(model: MBASICSettings, matrix: Matrix, columns: Sequence[str]) -> Prepared:
    """Replicates agree in the sheet's `columns`."""
    given = len(matrix.values)
    if model.exclude is not None:
        matrix = exclude(matrix, model.exclude)
    covariate = checks.covariate_of(model, matrix)
    sheet = _sheet(model, matrix, columns)
    label = _condition_labels(sheet[list(dict.fromkeys(columns))])
    ordered = label.sort_index().sort_values(kind="stable")
    condition, conditions = pd.factorize(ordered)
    ties = [_tie(sheet[name][ordered.index], ordered, name) for name in model.tie]
    first_state = checks.first_state(model, matrix)
    checks.check_values(model, matrix, ordered, first_state)
    checks.notice_binary(model, matrix)
    checks.notice_low_counts(model, matrix)
    checks.notice_pooling(model, matrix, ordered)

    cells = read_cells(matrix, ordered.index, covariate, first_state)
    measured = _count_measured(matrix, ordered.index, cells, covariate)
    if max(model.clusters) > measured:
        raise InputError(
            f"There are more clusters ({max(model.clusters)}) than loci with values "
            f"({measured}) in {matrix.source}. Ask for at most {measured}."
        )
    checks.require_ids(model.similar_to, matrix.values.index, matrix.source)
    coordinates = find_coordinates(matrix)
    terms, annotation = offsets.fit_terms(model, matrix, coordinates, cells.value)
    cells = cells._replace(exposure=offsets.exposure(terms, annotation))
    observations = Observations(cells, Design(condition))
    return Prepared(
        observations,
        matrix.values.index,
        list(ordered.index),
        list(conditions),
        sheet,
        np.array(ties, int).reshape(len(ties), len(conditions)),
        covariate,
        first_state,
        measured,
        coordinates,
        given - len(matrix.values),
        terms,
        annotation,
        list(label.unique()),
    )


def read_cells(matrix: Matrix, samples: pd.Index, covariate: str | None, first: int) -> Cells:
    value = _by_sample(matrix.values, samples)
    value -= first
    return Cells(value, _by_sample(getattr(matrix, covariate), samples) if covariate else None)


def _by_sample(frame: pd.DataFrame, samples: pd.Index) -> np.ndarray:
    """A (samples, loci) copy, in single precision where that loses nothing, as with most counts."""
    columns = [frame[name].to_numpy() for name in samples]
    with np.errstate(over="ignore"):
        exact = all(np.array_equal(np.float32(x), x, equal_nan=True) for x in columns)
    return np.stack(columns, dtype=np.float32 if exact else np.float64)


def _sheet(model: MBASICSettings, matrix: Matrix, columns: Sequence[str]) -> pd.DataFrame:
    if (
        matrix.samples is None
        and tuple(columns) == ("condition",)
        and not (model.tie or model.depth)
    ):
        if model.family != "observed":
            notify(
                "There is no sample sheet, so each sample is a condition of its own. If some are "
                "replicates, give a sheet with a 'condition' column."
            )
        return matrix.values.columns.to_series().to_frame("condition")
    return pd.DataFrame(
        {name: matrix.factor(name) for name in (*columns, *model.tie, *filter(None, [model.depth]))}
    )


def _condition_labels(columns: pd.DataFrame) -> pd.Series:
    label = columns.agg(":".join, axis=1)
    if label.nunique() < len(columns.drop_duplicates()):
        raise InputError(
            f"The columns {listing(columns)} of the sample sheet give two conditions the same "
            "name once joined by ':'. Remove the colons from their values."
        )
    return label


def _tie(column: pd.Series, condition: pd.Series, name: str) -> Int[np.ndarray, " conditions"]:
    by_condition = column.groupby(condition, sort=False)
    if (varies := by_condition.nunique() > 1).any():
        raise InputError(
            f"Cannot tie by {name!r}: it varies among the replicates of "
            f"{listing(varies.index[varies])}. Tie by a column that describes conditions."
        )
    if by_condition.first().is_unique:
        raise InputError(
            f"Cannot tie by {name!r}: no two conditions share a value of it. Tie by a column "
            "that groups the conditions."
        )
    return pd.factorize(by_condition.first())[0]


def _count_measured(matrix: Matrix, samples: pd.Index, cells: Cells, covariate: str | None) -> int:
    present = ~np.isnan(cells.value)
    if cells.covariate is not None:
        if lost := np.count_nonzero(present & np.isnan(cells.covariate)):
            notify(
                f"{lost:,} values in {matrix.source} have no matching {covariate}, so they count "
                f"as missing. Fill in the {covariate} to use them."
            )
        present &= cells.covariate > 0 if covariate == "totals" else ~np.isnan(cells.covariate)
    measured = int(present.any(axis=0).sum())
    if not measured:
        raise InputError(f"{matrix.source} has no values to fit. Check that it is the right file.")
    if (empty := ~present.any(axis=1)).any():
        notify(
            f"The samples {listing(samples[empty])} have no values, so their parameters mean "
            "nothing. Remove them."
        )
    if blank := int(np.isnan(cells.value).all(axis=0).sum()):
        notify(
            f"{blank:,} loci in {matrix.source} have no values, so their clusters and states are "
            "only the overall frequencies. Remove them, or ignore their results."
        )
    return measured
