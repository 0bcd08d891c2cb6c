"""Tell a table's layout: which columns are factors, and where the counts are."""

import re
from collections.abc import Collection
from itertools import accumulate

import numpy as np
import pandas as pd

from omiczoo.io.cells import column_key, find_column, is_plain_number, is_unrecorded, label
from omiczoo.io.checks import notify
from omiczoo.io.matrices.columns import is_id_heading
from omiczoo.io.matrices.margins import is_total
from omiczoo.validation.errors import InputError, listing

# What R, dplyr and others call the column of counts, and names that may also be a factor's.
_COUNT_HEADINGS = ("counts", "freq", "frequency", "n")
_LIKELY_COUNTS = {"cases", "weight", "weights", "wt", "number", "num", "total", "reads", "observed"}
_INDIVIDUALS = {"patient", "subject", "sample", "participant", "respondent"}
_NO_COUNT = ["", "-"]
_MOST_ROW_LEVELS = 30
# Whole numbers up to here may be the codes of levels.
_LARGEST_CODE = 9


def count_heading(frame: pd.DataFrame, source: str) -> str | None:
    """The column of counts, or None if each row is one observation."""
    if (heading := find_column(frame.columns, "count")) is not None:
        return heading
    heading = find_column(frame.columns, *_COUNT_HEADINGS)
    if heading is None or _largest(frame[heading]) < 2:
        heading = _unnamed_counts(frame, source)
    if heading is not None:
        notify(
            f"{source} has no column 'count', so {heading!r} was taken as the counts. If it is a "
            "factor, add a column 'count' of ones."
        )
    else:
        _doubt_gaps(frame, source)
    return heading


def _doubt_gaps(frame: pd.DataFrame, source: str) -> None:
    """One missing cell is enough to make a column of counts pass for a factor."""
    for name in frame:
        if column_key(name) in {*_COUNT_HEADINGS, *_LIKELY_COUNTS}:
            cells = map(label, frame[name].unique())
            gaps = [cell for cell in cells if not cell or is_unrecorded(cell)]
            if gaps and _largest(frame[name], gaps) > 1:
                notify(
                    f"{source}: {name!r} has missing values, so it was taken as a factor. If it "
                    "holds the counts, fill them in, with 0 for none."
                )


def _unnamed_counts(frame: pd.DataFrame, source: str) -> str | None:
    """Observations repeat combinations of levels, whereas a list of cells has each once."""
    largest = {name: _largest(frame[name]) for name in frame.columns}
    likely = [name for name in frame if largest[name] > 1 and column_key(name) in _LIKELY_COUNTS]
    name = likely[0] if likely else max(reversed(largest), key=largest.__getitem__)
    rest = frame.drop(columns=name)
    if largest[name] < 2 or rest.empty or rest.duplicated().any():
        return None
    if rest.shape[1] == 1 and len(frame) > _LARGEST_CODE and not likely:
        return None  # ids
    shares = [column.value_counts(normalize=True, dropna=False) for _, column in rest.items()]
    complete = np.prod([float(len(each)) for each in shares]) <= 1.34 * len(frame)
    coincidences = len(frame) ** 2 / 2 * np.prod([np.sum(each**2) for each in shares])
    if not (complete or coincidences > 3 or (likely and largest[name] > _LARGEST_CODE)):
        return None
    if likely or largest[name] > min(_LARGEST_CODE, 2 * frame[name].nunique()):
        return name
    if len(frame) > 3:
        notify(
            f"{source} has each combination once beside {name!r}, which holds small whole numbers "
            "and was taken as a factor. If they are counts, call the column 'count'."
        )
    return None


def _largest(column: pd.Series, zeros: Collection[str] = ()) -> float:
    """The largest number of a column that could hold counts, or else -1."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return -1
    cells = [label(value) for value in column.unique()]
    spelt = [re.sub(r"[,'\s](?=\d{3}\b)", "", cell) for cell in cells if cell not in zeros]
    numbers = [float(cell) if is_plain_number(cell) else -1 for cell in spelt]
    return max(numbers, default=-1) if all(x >= 0 and x % 1 == 0 for x in numbers) else -1


def list_cross_tabulation(frame: pd.DataFrame, source: str) -> pd.DataFrame | None:
    """The cells of a table that has one factor's levels as columns. None if it is not one."""
    if len(frame) > _MOST_ROW_LEVELS**2 or find_column(frame.columns, "count", *_COUNT_HEADINGS):
        return None
    largest = [_largest(column, _NO_COUNT) for _, column in frame.items()]
    labelling = max([at + 1 for at, value in enumerate(largest) if value < 0], default=1)
    rows, counts = frame.iloc[:, :labelling], frame.iloc[:, labelling:]
    rows = rows.astype(object).map(label)
    if labelling > 1:  # a spreadsheet gives a label once for the rows that share it
        rows = rows.apply(lambda column: list(accumulate(column, lambda above, own: own or above)))
    if counts.shape[1] < 2 or len(frame) < 2 or rows.duplicated().any():
        return None
    first = rows.columns[0]
    individuals = first and (is_id_heading(first) or column_key(first) in _INDIVIDUALS)
    sizes = rows.nunique()
    if individuals or sizes.max() > _MOST_ROW_LEVELS or sizes.prod() > 2 * len(frame):
        return None
    if max(largest[labelling:]) <= (_LARGEST_CODE if largest[0] >= 0 or len(frame) > 10 else 4):
        if first and labelling == 1 and largest[0] < 0 and len(frame) <= 10:
            raise InputError(
                f"{source} has its own {first!r} in every row, beside small numbers. If it is a "
                "cross-tabulation, give a row for each cell, with a column for each factor and a "
                f"'count'. If the rows are observations, remove {first!r}."
            )
        return None
    down, _, across = first.partition("\\") if labelling == 1 else (first, "", "")
    across = across.strip() or str(frame.columns.name or "column")
    cells = rows.rename(columns={first: down.strip() or "row"})
    cells = cells.iloc[np.repeat(np.arange(len(frame)), counts.shape[1])]
    numbers = counts.astype(object).map(label).replace(_NO_COUNT, "0").to_numpy().ravel()
    notify(
        f"{source} was read as a cross-tabulation of {listing(cells.columns)} against a factor "
        f"{across!r} with the levels {listing(counts.columns)}. If it is not one, give it a "
        "column for each factor and a column 'count'."
    )
    return cells.assign(**{across: np.tile(counts.columns, len(frame)), "count": numbers})


def doubt_observations(cells: pd.DataFrame, source: str) -> None:
    """A few rows that all differ in a factor are more likely counts in a layout of their own."""
    names = [name for name, column in cells.items() if column.nunique() == len(cells)]
    if len(cells) > 2 and names:
        notify(
            f"{source} was read as {len(cells)} observations, although every row has its own "
            f"{listing(names)}. If it holds counts, give it a row for each cell and a 'count'."
        )


def without_shares(frame: pd.DataFrame, counts: np.ndarray, source: str) -> pd.DataFrame:
    """Leave out any column that gives the counts again, as proportions or percentages."""
    varied = len(set(counts)) > 2
    shares = [name for name, column in frame.items() if varied and _is_share(column, counts)]
    if shares:
        notify(f"{source}: {listing(shares)} is proportional to the counts, and was left out.")
    return frame.drop(columns=shares)


def _is_share(column: pd.Series, counts: np.ndarray) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return False
    codes, cells = pd.factorize(column, use_na_sentinel=False)
    spelt = [label(cell).rstrip("% ") for cell in cells]
    if not all(map(is_plain_number, spelt)):
        return False
    values = np.array(spelt, float)[codes]
    return any(
        np.allclose(values, whole * counts / counts.sum(), rtol=0, atol=0.006 * whole)
        and abs(values.sum() - whole) < 0.05 * whole
        for whole in (1, 100)
    )


def without_margins(cells: pd.DataFrame, source: str) -> pd.DataFrame:
    """Leave out the rows of a level such as Total, whose count is that of all the others."""
    found, factors = [], cells.columns.drop("count")
    blank = cells[factors].isna().all(axis=1)
    if blank.iloc[-1] and 2 * cells["count"].iloc[-1] == cells["count"].sum() > 0:
        cells, found = cells.iloc[:-1], ["the last row"]
    named = {
        name: [x for x in cells[name].cat.categories if is_total(x) or x in ("All", "(all)")]
        for name in factors
    }
    marked = {name: cells[name].isin(levels) for name, levels in named.items() if levels}
    inner = ~pd.DataFrame(marked, cells.index, dtype=bool).any(axis=1)
    margins = pd.Series(False, cells.index)
    for name, rows in marked.items():
        others = pd.DataFrame(marked).drop(columns=name).any(axis=1)
        # Where no other factor is summed over, unless there is only the grand total.
        own = rows & ~others if (rows & ~others).any() else rows
        possible = len(cells[name].cat.categories) > 2 or is_total(named[name][0])
        if possible and _sums_up(cells[own], cells[inner], factors.drop(name)):
            margins |= rows
            found.append(f"{named[name][0]!r} of {name!r}")
            cells = cells.assign(**{name: cells[name].cat.remove_categories(named[name])})
        elif is_total(named[name][0]):
            notify(
                f"{source}: the level {named[name][0]!r} of {name!r} is not the sum of the others, "
                "so it was kept. If it is a margin, remove its rows."
            )
    if found:
        notify(f"{source}: the margins were left out ({', '.join(found)}).")
    return cells[~margins].reset_index(drop=True)


def _sums_up(margin: pd.DataFrame, inner: pd.DataFrame, by: pd.Index) -> bool:
    """One row is checked against the whole table, and several cell by cell."""
    if len(margin) == 1 or by.empty:
        return bool(margin["count"].sum() == inner["count"].sum() > 0)
    both = pd.concat([inner, margin.assign(count=-margin["count"])])
    return not both.groupby(list(by), observed=True, dropna=False)["count"].sum().any()
