"""The columns of a matrix that describe its rows."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from omiczoo.io.cells import NumberParser, column_key, label, labels
from omiczoo.io.matrices.columns import LOCUS
from omiczoo.validation.errors import InputError, listing


def tidy_annotation(frame: pd.DataFrame, decimal: str | None = None) -> pd.DataFrame | None:
    """Give a locus's parts their standard names, and make floats of the columns of numbers."""
    standard = {key: name for name, keys in LOCUS.items() for key in keys}
    columns: dict[str, Any] = {}
    for heading, column in frame.items():
        name = standard.get(column_key(heading), str(heading))
        name = str(heading) if name in columns else name
        if name not in columns:
            columns[name] = _typed(name, column, decimal)
    return pd.DataFrame(columns, frame.index, copy=False) if columns else None


def _typed(name: str, column: pd.Series, decimal: str | None) -> np.ndarray:
    if column.dtype.kind in "biuf" and name != "chrom":
        return column.to_numpy(dtype=float, na_value=np.nan)
    cells = column.tolist()
    cells = cells if infer_dtype(cells, skipna=False) == "string" else list(map(label, cells))
    if name in LOCUS and ";" in "".join(cells):  # featureCounts lists a gene's exons
        cells = [_outermost(name, cell.split(";")) for cell in cells]
    if name != "chrom":
        try:
            NumberParser(decimal).parse(cells[:100], str)  # text fails here, at little cost
            return NumberParser(decimal).parse(cells, str)
        except InputError:
            pass
    return np.array(cells, dtype=object)


def _outermost(name: str, parts: list[str]) -> str:
    if name == "chrom" or not all(map(str.isdecimal, parts)):
        return parts[0]
    return (min if name == "start" else max)(parts, key=int)


def align_annotation(annotation: Any, ids: pd.Index, source: str) -> pd.DataFrame | None:
    """Check annotation that was given by hand, and put its rows in the order of `ids`."""
    if not isinstance(annotation, pd.DataFrame):
        raise InputError(
            f"The annotation of {source} must be a DataFrame, not a {type(annotation).__name__}."
        )
    frame = annotation.set_axis(labels(annotation.index))
    if not frame.index.equals(ids):
        absent = ids.difference(frame.index, sort=False)
        if len(absent) or not frame.index.is_unique:
            fault = f"lacks {listing(absent)}" if len(absent) else "repeats ids"
            raise InputError(
                f"The annotation of {source} {fault}. Give it one row for each row of the values, "
                "with the same ids in its index."
            )
        frame = frame.loc[ids]
    return tidy_annotation(frame.set_axis(ids).rename(columns=label))


def marked_one_based(notes: pd.DataFrame) -> pd.DataFrame:
    """Coordinates stay as the file has them. A width of end − start + 1 says how they count."""
    if not all(name in notes and notes[name].dtype.kind == "f" for name in ("start", "end")):
        return notes
    width = notes["end"] - notes["start"] + 1
    if "length" not in notes:
        return notes.assign(length=width)
    return notes if counts_from_one(notes) else notes.assign(width=width)


def counts_from_one(notes: pd.DataFrame) -> bool:
    width = (
        pd.to_numeric(notes["end"], errors="coerce")
        - pd.to_numeric(notes["start"], errors="coerce")
        + 1
    )
    return any((notes[name] == width).mean() > 0.5 for name in ("length", "width") if name in notes)
