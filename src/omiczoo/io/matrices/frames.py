"""Bring labelled values, from a file or from memory, to what a Matrix promises."""

from typing import Any

import numpy as np
import pandas as pd

from omiczoo.io.cells import NumberParser, label, labels
from omiczoo.io.checks import notify, require_distinct, require_finite
from omiczoo.io.formats.base import Loaded
from omiczoo.io.limits import check_size
from omiczoo.io.matrices.columns import Roles, find_layout, is_annotation, row_ids
from omiczoo.io.sheet import match_names
from omiczoo.io.text.records import PREVIEW
from omiczoo.validation.errors import InputError, listing

REPEATS = ("refuse", "number", "sum", "mean")


def numeric_frame(data: Any, roles: Roles, source: str, *, stored: bool = False) -> Loaded:
    """Turn a DataFrame or an array into floats under text labels.

    A frame that was `stored` without an index has its ids in a column, as a text file does.
    """
    frame = _as_frame(data, source)
    if frame.empty:
        raise InputError(f"There are no values in {source}. Give at least one row and one column.")
    check_size(source, frame.size, "values")
    frame = frame.set_axis(labels(frame.columns), axis=1)
    header = list(frame.columns)
    head = frame.head(1 if _all_numbers(frame) and not stored else PREVIEW)
    preview = [[label(value) for value in row] for row in head.to_numpy(object)]
    if _ids_in_column(frame, roles, stored):
        layout = find_layout(header, preview, roles, source)
        parts = [labels(pd.Index(frame.iloc[:, i])).tolist() for i in layout.ids]
        ids, shift = pd.Index(row_ids(parts), name=header[layout.ids[0]]), 0
    else:
        layout = find_layout(["id", *header], [["", *row] for row in preview], roles, source)
        ids, shift = labels(frame.index), 1
    annotation = frame.iloc[:, [i - shift for i in layout.annotation]].set_axis(ids)
    if len(layout.samples) < len(header):
        frame = frame.iloc[:, [i - shift for i in layout.samples]]
    values = pd.DataFrame(_floats(frame, ids, source), ids, layout.names, copy=False)
    return Loaded(values, annotation, None, layout.format, tuple(layout.doubts))


def _ids_in_column(frame: pd.DataFrame, roles: Roles, stored: bool) -> bool:
    heading, first = frame.columns[0], frame.iloc[:, 0]
    numbered = frame.index.name is None and frame.index.inferred_type == "integer"
    if not numbered or heading in roles.samples:
        return False
    if stored and isinstance(frame.index, pd.RangeIndex) and first.dtype.kind in "iuf":
        return first.is_unique and bool((first % 1 == 0).all())
    text = pd.api.types.is_string_dtype(first.iloc[:PREVIEW]) or first.dtype == "category"
    return text or is_annotation(heading)


def _as_frame(data: Any, source: str) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame | pd.Series):
        return pd.DataFrame(data)
    if hasattr(data, "to_pandas"):  # xarray, Polars and Arrow
        return pd.DataFrame(data.to_pandas())
    try:
        if isinstance(data, np.ma.MaskedArray):
            data = np.ma.filled(data.astype(float), np.nan)
        array = np.asarray(data.toarray() if hasattr(data, "toarray") else data)
    except ValueError:
        array = np.empty(0)
    if array.ndim != 2:
        raise InputError(
            f"Cannot use {source}, a {type(data).__name__}, as a matrix. Give a DataFrame, an "
            "array of two dimensions, an AnnData or a path."
        )
    return pd.DataFrame(array, copy=False)


def _all_numbers(frame: pd.DataFrame) -> bool:
    return all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in frame.dtypes)


def _floats(frame: pd.DataFrame, ids: pd.Index, source: str) -> np.ndarray:
    if _all_numbers(frame):
        return frame.to_numpy(dtype=float)
    values, parser = np.empty(frame.shape), NumberParser()
    for i, (name, column) in enumerate(frame.items()):

        def place(row: int, name: object = name) -> str:
            return f"{source}, row {ids[row]!r}, column {name!r}"

        if column.dtype.kind in "biuf":
            values[:, i] = column.to_numpy(dtype=float, na_value=np.nan)
        else:
            values[:, i] = parser.parse([label(value) for value in column], place)
    return values


def settle(loaded: Loaded, source: str, repeats: str = "refuse") -> Loaded:
    """Make sure that the values are finite, and that every row and column has its own name."""
    frame, annotation = loaded.values, loaded.annotation
    require_finite(frame, source)
    for what, names in (("row", frame.index), ("column", frame.columns)):
        if (names == "").any():
            position = np.argmax(names == "") + 1
            raise InputError(f"{source}: {what} {position} has no name. Name it or remove it.")
    if not frame.columns.is_unique:
        frame = _resolve_repeats(frame.T, source, "sample", repeats).T
    if not frame.index.is_unique:
        frame = _resolve_repeats(frame, source, "row", repeats)
        if len(frame) < len(annotation):  # a merged row keeps what its parts agree in
            groups = annotation.set_axis(range(annotation.shape[1]), axis=1).groupby(level=0)
            agreed = groups.first().where(groups.nunique() == 1).reindex(frame.index)
            annotation = agreed.set_axis(annotation.columns, axis=1)
    return loaded._replace(values=frame, annotation=annotation.set_axis(frame.index))


def _resolve_repeats(frame: pd.DataFrame, source: str, what: str, how: str) -> pd.DataFrame:
    groups = frame.groupby(level=0, sort=False)
    if how == "sum":
        return groups.sum(min_count=1)
    if how == "mean":
        return groups.mean()
    if how == "number":
        copies = zip(frame.index, groups.cumcount() + 1, strict=True)
        names = [name if copy == 1 else f"{name}#{copy}" for name, copy in copies]
        frame = frame.set_axis(pd.Index(names, name=frame.index.name))
    remedy = ", or read the file with --repeats number, sum or mean (repeats= in Python)"
    require_distinct(frame.index, source, "id" if what == "row" else what, remedy)
    return frame


def align(frame: pd.DataFrame, name: str, values: pd.DataFrame, source: str) -> pd.DataFrame:
    """Give a control or totals the rows and the columns of `values`."""
    if frame.index.equals(values.index) and frame.columns.equals(values.columns):
        return frame
    frame = frame.set_axis(match_names(frame.columns, values.columns), axis=1)
    for what, wanted, found in zip(("rows", "samples"), values.axes, frame.axes, strict=True):
        if len(absent := wanted.difference(found, sort=False)):
            raise InputError(
                f"{name} lacks {what} of {source}: {listing(absent)}. "
                "Give it the same ids and the same sample names."
            )
        if len(extra := found.difference(wanted, sort=False)):
            notify(
                f"{name} has {what} that {source} lacks, which were not used: {listing(extra)}. "
                "Check that the two belong together."
            )
    return frame.loc[values.index, values.columns]
