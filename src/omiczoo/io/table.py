"""Read a contingency table."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from omiczoo.io.cells import (
    NumberParser,
    is_plain_number,
    is_unrecorded,
    label,
    labels,
)
from omiczoo.io.checks import LARGEST_COUNT, doubt_levels, notify, require_distinct
from omiczoo.io.data import Table, Tumours
from omiczoo.io.files import PathLike, honours_encoding
from omiczoo.io.limits import check_size
from omiczoo.io.tables import mutations, tabulations
from omiczoo.io.text.grid import read_frame
from omiczoo.validation.errors import InputError, listing

# More distinct numbers than these are a measurement, not levels.
_MOST_FRACTIONS = 10
_MOST_WHOLE_NUMBERS = 24


@honours_encoding
def read_table(
    path: PathLike,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    top: int | None = None,
    burden: bool = False,
    samples: Any = None,
    clinical: str | Sequence[str] = (),
) -> Table:
    """Read a table with a column for each factor and a `count` column, or a row per observation.

    A cross-tabulation, R's `ftable` and a MAF file are read too. Levels are text. They are in
    numeric order if all are numbers, and otherwise in the order in which they first appear. Rows
    with the same levels add up, and a level that was not recorded is NaN.

    Args:
        path: delimited text (which may be compressed), xlsx, Parquet or R data.
        encoding: the encoding of a text file that has no byte-order mark and is not UTF-8.
        decimal: "." or ",", for numbers such as 1,234 that could be read either way.
        top: of a MAF file, how many of the most mutated genes become factors. By default 25.
        burden: for a MAF file, add a factor for each patient's mutations in the other genes.
        samples: for a MAF file, all that were sequenced, as ids or a file of them. Those with no
            row then count as having no mutation.
        clinical: for a MAF file, columns of the sheet `samples` that become factors too.
    """
    frame = read_frame(path, encoding, decimal, keys=("count", "hugosymbol"), header_optional=True)
    if mutations.is_maf(frame.columns):
        names = [clinical] if isinstance(clinical, str) else list(clinical or ())
        return of_tumours(
            mutations.mutated_genes(frame, str(path), top, burden, samples, names), str(path)
        )
    if top is not None or burden or samples is not None or clinical:
        raise InputError(
            f"{path} is not a MAF file (it lacks Hugo_Symbol or Tumor_Sample_Barcode), so top, "
            "burden, samples and clinical (--top, --burden, --samples, --clinical) do not apply. "
            "Leave them out."
        )
    return build_table(frame, str(path), decimal)


def build_table(frame: pd.DataFrame, source: str, decimal: str | None = None) -> Table:
    if mutations.is_maf(frame.columns):
        return of_tumours(mutations.mutated_genes(frame, source), source)
    parser = NumberParser(decimal, frame.attrs.get("delimiter"))
    frame = _named_columns(frame, source)
    heading = tabulations.count_heading(frame, source) if len(frame) else None
    if frame.empty or list(frame.columns) == [heading]:
        raise InputError(f"There are no factors or no rows in {source}. Give at least one of each.")
    counts = np.ones(len(frame), np.int64)
    if heading is not None:
        counts = _counts(frame[heading], parser, source)
        frame = tabulations.without_shares(frame.drop(columns=heading), counts, source)
    check_size(source, frame.shape[1], "factors")
    cells = pd.DataFrame({name: _factor(frame, name, heading is None, source) for name in frame})
    _tell_missing(frame, cells, source)
    names = list(cells.columns)
    if heading is None:
        tabulations.doubt_observations(cells, source)
    cells = cells.assign(count=counts)
    if heading is not None:
        cells = tabulations.without_margins(cells, source)
    if cells.duplicated(names).any():
        # Grouping by the codes keeps missing levels, and levels that no row uses.
        codes = [cells[name].cat.codes for name in names]
        cells["count"] = cells["count"].groupby(codes).transform("sum")
        cells = cells.drop_duplicates(names, ignore_index=True)
    return Table(cells, source=source)


def of_tumours(tumours: Tumours, source: str) -> Table:
    rows = tumours.rows
    rows = pd.DataFrame({name: _factor(rows, name, True, source) for name in rows}, rows.index)
    table = build_table(rows.reset_index(drop=True), source)
    return replace(table, _tumours=tumours._replace(rows=rows))


def _named_columns(frame: pd.DataFrame, source: str) -> pd.DataFrame:
    index = frame.index
    if isinstance(index, pd.MultiIndex) and not set(index.names) & {None, *frame.columns}:
        frame = frame.reset_index()
    frame = frame.set_axis(labels(frame.columns), axis=1)
    require_distinct(frame.columns, source, "column")
    numbered = "" in frame.columns and _is_row_numbers(frame[""])
    # Numbers that skip may be the levels of a cross-tabulation's rows.
    if numbered and (np.diff([int(label(value)) for value in frame[""]]) == 1).all():
        frame, numbered = frame.drop(columns=""), False
    crossed = frame
    if _is_labelled_grid(frame):
        crossed = frame.copy()
        crossed.insert(0, label(frame.index.name), labels(frame.index))
    if (listed := tabulations.list_cross_tabulation(crossed, source)) is not None:
        frame = listed
    elif numbered:
        frame = frame.drop(columns="")
    if "" in frame.columns:
        raise InputError(
            f"{source}: the first column has no name. Name it if it is a factor, or remove it. A "
            "table has one column for each factor and a 'count' column, not one for each level."
        )
    return frame


def _is_labelled_grid(frame: pd.DataFrame) -> bool:
    """A cross-tabulation in memory has the levels of its rows in its index."""
    index = frame.index
    labelled = index.inferred_type == "string" or bool(index.name and frame.columns.name)
    numbers = all(dtype.kind in "iuf" for dtype in frame.dtypes) and not frame.empty
    least = 4 if frame.columns.name else 9  # less could be the codes of levels
    return labelled and numbers and index.name not in frame and frame.max(axis=None) > least


def _is_row_numbers(column: pd.Series) -> bool:
    """As R and pandas write them."""
    return column.is_unique and all(label(value).isdecimal() for value in column)


def _place(column: pd.Series, position: Any, source: str) -> str:
    unit = "line" if column.index.name == "line" else "row"
    return f"{source}, {unit} {column.index[position]}, column {column.name!r}"


def _counts(column: pd.Series, parser: NumberParser, source: str) -> np.ndarray:
    if column.dtype.kind in "iuf":
        counts = column.to_numpy(dtype=float, na_value=np.nan)
    else:
        counts = parser.parse(list(map(label, column)), lambda at: _place(column, at, source))
    faults = {
        "missing": np.isnan(counts),
        "negative": counts < 0,
        "fractional": counts > np.floor(counts),
        "too large": np.cumsum(np.abs(counts)) > LARGEST_COUNT,
    }
    for fault, rows in faults.items():
        if rows.any():
            at = np.argmax(rows)
            raise InputError(
                f"{_place(column, at, source)}: the count {label(column.iloc[at])!r} is {fault}. "
                "Give the number of observations in the cell, with 0 for none."
            )
    return counts.astype(np.int64)


def _factor(frame: pd.DataFrame, name: str, observations: bool, source: str) -> pd.Categorical:
    column = frame[name]
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    codes, values = (column.cat.codes, column.cat.categories) if declared else pd.factorize(column)
    # Code -1, a missing value, picks the last of these.
    spelt = np.array([*map(label, values), ""], dtype=object)
    if not declared:
        spelt[_missing_levels(spelt)] = ""
    levels = list(dict.fromkeys(filter(None, spelt)))
    if not declared:
        alone = len(levels) == len(frame) and (observations or frame.shape[1] > 1)
        _require_few_levels(levels, alone, f"{source}, column {name!r}")
        doubt_levels(levels, f"{source}, column {name!r}")
        if all(map(is_plain_number, levels)):
            levels.sort(key=lambda level: (float(level), level))
    check_size(f"{source}, column {name!r},", len(levels), "levels")
    return pd.Categorical.from_codes(pd.Index(levels).get_indexer(spelt)[codes], pd.Index(levels))


def _tell_missing(frame: pd.DataFrame, cells: pd.DataFrame, source: str) -> None:
    """NA could also be North America."""
    gaps = cells.isna()
    marks = {name: set(frame[name][gaps[name].to_numpy()]) for name in cells.columns[gaps.any()]}
    if names := [name for name, found in marks.items() if "NA" in map(label, found)]:
        notify(
            f"{source}: 'NA' in {listing(names)} was taken as a missing value. If it is a level, "
            "rename it."
        )


def _missing_levels(spelt: np.ndarray) -> np.ndarray:
    """Beside a single other level, NA would leave nothing that varies, so there it is a level."""
    missing = np.array([is_unrecorded(level) for level in spelt])
    if len(set(spelt[~missing]) - {""}) < 2:
        return np.zeros(len(spelt), bool)
    return missing


def _require_few_levels(levels: list[str], one_per_row: bool, place: str) -> None:
    numbers = [level.replace(",", ".") for level in levels if level.upper() != "NA"]
    if all(map(is_plain_number, numbers)):
        fractional = any(float(number) % 1 for number in numbers)
        most = (3 if one_per_row else _MOST_FRACTIONS) if fractional else _MOST_WHOLE_NUMBERS
        if len(levels) > most:
            raise InputError(
                f"{place} looks continuous: it has {len(levels):,} different numbers "
                f"({listing(levels, 3)}). Cut it into a few named levels, remove it, or call it "
                "'count' if it holds the counts."
            )
    if one_per_row and len(levels) > _MOST_FRACTIONS:
        raise InputError(
            f"{place} looks like an id: every row has its own value ({listing(levels, 3)}). "
            "Remove it, since every column but 'count' is a factor."
        )
