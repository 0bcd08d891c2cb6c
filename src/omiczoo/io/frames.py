"""Bring labelled values, from a file or from memory, to what a Matrix promises."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from omiczoo.io.cells import NumberParser, label, labels
from omiczoo.io.checks import notify, require_distinct, require_finite
from omiczoo.io.columns import find_layout, is_annotation, row_id
from omiczoo.io.data import Matrix
from omiczoo.io.limits import check_size
from omiczoo.io.records import PREVIEW
from omiczoo.io.sheet import Sheet, match_names, match_sheet
from omiczoo.validation.errors import InputError, listing

REPEATS = ("refuse", "number", "sum", "mean")


def numeric_frame(data: Any, known: Collection[str], source: str) -> pd.DataFrame:
    """Turn a DataFrame or an array into floats under text labels, without its annotation."""
    frame = _as_frame(data, source)
    if frame.empty:
        raise InputError(f"There are no values in {source}. Give at least one row and one column.")
    check_size(source, frame.size, "values")
    frame = frame.set_axis(labels(frame.columns), axis=1)
    header = list(frame.columns)
    head = frame.head(1 if _all_numbers(frame) else PREVIEW)
    preview = [[label(value) for value in row] for row in head.to_numpy(object)]
    # Without an index of its own, a frame may have its ids in the first column, as a file does.
    text_first = pd.api.types.is_string_dtype(frame.iloc[:PREVIEW, 0]) and header[0] not in known
    numbered = frame.index.name is None and frame.index.inferred_type == "integer"
    if numbered and (text_first or is_annotation(header[0], known)):
        layout = find_layout(header, preview, known, source)
        parts = [labels(pd.Index(frame.iloc[:, i])) for i in layout.ids]
        ids = pd.Index(map(row_id, zip(*parts, strict=True)), name=header[0])
        samples = layout.samples
    else:
        layout = find_layout(["id", *header], [["", *row] for row in preview], known, source)
        ids, samples = labels(frame.index), [i - 1 for i in layout.samples]
    if len(samples) < len(header):
        frame = frame.iloc[:, samples]
    return pd.DataFrame(_floats(frame, ids, source), ids, frame.columns, copy=False)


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


def settle(frame: pd.DataFrame, source: str, repeats: str = "refuse") -> pd.DataFrame:
    """Make sure that the values are finite, and that every row and column has its own name."""
    require_finite(frame, source)
    for what, names in (("row", frame.index), ("column", frame.columns)):
        if (names == "").any():
            position = np.argmax(names == "") + 1
            raise InputError(f"{source}: {what} {position} has no name. Name it or remove it.")
    if not frame.columns.is_unique:
        frame = _resolve_repeats(frame.T, source, "sample", repeats).T
    if not frame.index.is_unique:
        frame = _resolve_repeats(frame, source, "row", repeats)
    return frame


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


def assemble(
    values: pd.DataFrame,
    sheet: Sheet | None,
    companions: dict[str, tuple[pd.DataFrame, str]],
    source: str,
) -> Matrix:
    """Match the sheet, and the control or totals with their sources, to settled values by name."""
    matched = {role: _align(*companion, values, source) for role, companion in companions.items()}
    columns, samples = values.columns, None
    if sheet is not None:
        columns, samples = match_sheet(values, sheet, source)
    elif values.shape[1] > max(100, 10 * values.shape[0]):
        notify(
            f"{source} has {values.shape[0]:,} rows and {values.shape[1]:,} columns, so it may be "
            "transposed. If samples are in rows, use --transpose (transpose=True in Python)."
        )

    def named(frame: pd.DataFrame) -> pd.DataFrame:
        axes = frame.index.rename("id"), columns.rename(None)
        return pd.DataFrame(frame.to_numpy(), *axes, copy=False)

    matched = {role: named(frame) for role, frame in matched.items()}
    return Matrix(named(values), samples, **matched, source=source)


def _align(frame: pd.DataFrame, name: str, values: pd.DataFrame, source: str) -> pd.DataFrame:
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
