"""Turn whatever was passed to `fit` into a Matrix or a Table."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from omiczoo.io.data import Matrix, Table
from omiczoo.io.files import is_path, is_paths
from omiczoo.io.limits import check_size
from omiczoo.io.matrices.annotation import align_annotation
from omiczoo.io.matrix import Reading, build_matrix, read_matrix
from omiczoo.io.sheet import as_sheet
from omiczoo.io.table import build_table, read_table
from omiczoo.validation.errors import InputError, listing


def as_matrix(data: Any, samples: Any = None, *, annotation: Sequence[str] = ()) -> Matrix:
    """Accept a Matrix, a DataFrame, an array, an AnnData or a path.

    `samples` replaces any sheet that the data carry. A Matrix is checked again, since it may have
    been built or edited by hand. `annotation` names columns that are not samples.
    """
    if is_path(data) or is_paths(data):
        return read_matrix(data, samples, annotation=annotation)
    if isinstance(data, Table):
        raise InputError("This needs a matrix, not a contingency table. Use read_matrix.")
    matrix = data if isinstance(data, Matrix) else Matrix(data)
    values, samples = matrix.values, matrix.samples if samples is None else samples
    if _is_array(values) and samples is not None:
        # An array has no names to match, so its columns are the sheet's rows.
        samples = _numbered(samples)
        values = _labelled(values, None, samples.index, matrix.source)
    companions = {"control": matrix.control, "totals": matrix.totals}
    for role, part in companions.items():
        if _is_array(part) and isinstance(values, pd.DataFrame):
            companions[role] = _labelled(part, values.index, values.columns, f"the {role}")
    reading = Reading(annotation=tuple(annotation), scale=matrix.scale)
    built = build_matrix(values, samples, companions, matrix.source, reading)
    notes = built.annotation
    if matrix.annotation is not None:
        given = align_annotation(matrix.annotation, built.values.index, matrix.source)
        notes = given if notes is None else notes.assign(**({} if given is None else given))
    sizes = built.library_sizes
    if matrix.library_sizes is not None:
        sizes = _checked_sizes(matrix.library_sizes, built.values.columns, matrix.source)
    return replace(built, annotation=notes, library_sizes=sizes, _screened=matrix._screened)


def _checked_sizes(given: Any, samples: pd.Index, source: str) -> pd.Series:
    sizes = pd.to_numeric(pd.Series(given).rename(index=str), errors="coerce").reindex(samples)
    if (wrong := ~(np.isfinite(sizes) & (sizes > 0))).any():
        raise InputError(
            f"The library_sizes of {source} have no positive number for {listing(samples[wrong])}. "
            "Give a Series that is indexed by the samples' names."
        )
    return sizes.astype(float)


def _is_array(values: Any) -> bool:
    return hasattr(values, "__array_namespace__") and values.ndim == 2


def _numbered(samples: Any) -> pd.DataFrame:
    """The sheet of an array needs no names."""
    if isinstance(samples, Mapping | pd.DataFrame):
        samples = pd.DataFrame(samples)
        samples = samples.set_axis(samples.index.map(str))
    return as_sheet(samples).frame


def _labelled(array: Any, ids: pd.Index | None, samples: pd.Index, source: str) -> pd.DataFrame:
    shape = len(array) if ids is None else len(ids), len(samples)
    if array.shape != shape:
        raise InputError(
            f"The shape of {source} is {array.shape}, where {shape} was expected. "
            "Give it a row for each gene or locus and a column for each sample."
        )
    return pd.DataFrame(np.asanyarray(array), ids, samples, copy=False)


def as_table(data: Any, samples: Any = None) -> Table:
    """Accept a Table, a DataFrame, an array of counts with an axis for each factor, or a path."""
    if samples is not None:
        raise InputError("A contingency table takes no sample sheet. Leave out samples.")
    if is_path(data):
        return read_table(data)
    cells: Any
    cells, source = (data.cells, data.source) if isinstance(data, Table) else (data, "the table")
    if type(cells).__name__ == "DataArray":
        cells = cells.to_series()
    if isinstance(cells, pd.Series):  # as from value_counts
        cells = cells.rename("count").reset_index()
    if not isinstance(cells, pd.DataFrame):
        cells = _list_cells(cells, source)
    table = build_table(cells, source)
    return replace(table, _tumours=data._tumours) if isinstance(data, Table) else table


def _list_cells(data: Any, source: str) -> pd.DataFrame:
    try:
        counts = np.asarray(data, dtype=float)
    except (TypeError, ValueError):
        counts = np.zeros(())
    if counts.ndim == 0:
        raise InputError(
            f"Cannot use a {type(data).__name__} as a contingency table. Give a DataFrame, an "
            "array of counts with one axis for each factor, or a path."
        )
    check_size(source, counts.size * counts.ndim, "values")
    axes = np.indices(counts.shape).reshape(counts.ndim, counts.size)
    factors = {f"x{number}": pd.Categorical(axis) for number, axis in enumerate(axes, 1)}
    return pd.DataFrame(factors | {"count": counts.ravel()})
