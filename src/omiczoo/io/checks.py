"""Checks on data that have been read, shared by the readers and the models."""

import re
import unicodedata
import warnings
from collections.abc import Collection, Iterable, Iterator

import numpy as np
import pandas as pd

from omiczoo.io.cells import is_unrecorded
from omiczoo.validation.errors import FitWarning, InputError, listing

# Past this, floats cannot hold every whole number.
LARGEST_COUNT = 2**53
_BLOCK_VALUES = 2**20


_DATED = "gene names, such as MARCH1 or SEPT7, that a spreadsheet turned into dates"
# The months that genes' names start like, in English, German, French and Spanish.
_MONTH = r"(?:feb|mar|m[aä]rz|mrz|mär|mars|apr|sept?|o[ck]t|nov|d[eéi][cz])\.?"
_DATE = re.compile(
    rf"^(?:\d\d?(?:[-/ ]|\. ?){_MONTH}(?:-\d\d|-\d{{4}})?|{_MONTH}[- ]\d\d"
    r"|(?:20\d\d[-/]\d\d?[-/]\d\d?|\d\d?[/.]\d\d?[/.]20\d\d)(?: 00:00:00)?)$",
    re.IGNORECASE | re.MULTILINE,
)


def notify(message: str) -> None:
    warnings.warn(message, FitWarning, stacklevel=3)


def require_distinct(names: Iterable[str], source: str, what: str, remedy: str = "") -> None:
    index = names if isinstance(names, pd.Index) else pd.Index(list(names))
    if not index.is_unique:
        repeated = listing(index[index.duplicated()].unique())
        cause = f" Some look like {_DATED}." if _dates(index[index.duplicated()]) else ""
        raise InputError(
            f"{source} has repeated {what} names: {repeated}.{cause} Give each its own "
            f"name{remedy}."
        )


def doubt_dates(ids: Collection[str], source: str) -> None:
    """If most ids are dates, they are meant to be."""
    if 0 < len(dates := _dates(ids)) <= len(ids) / 2:
        notify(
            f"{source} has the ids {listing(dates, 3)}, which look like {_DATED}. They will match "
            "no gene set. Export the file again, with that column as text."
        )


def _dates(ids: Iterable[str]) -> list[str]:
    return _DATE.findall("\n".join(map(str, ids)))


def doubt_levels(levels: Iterable[str], place: str) -> None:
    """Levels are taken as typed, so point out those that are probably slips."""
    seen: dict[str, str] = {}
    for level in levels:
        if is_unrecorded(level):
            notify(
                f"{place} has {level!r}, which counts as a level of its own. "
                "If it marks a missing value, fill it in or remove those rows."
            )
        plain = unicodedata.normalize("NFKC", level).casefold().strip().rstrip(".")
        other = seen.setdefault(plain, level)
        if other != level and len(set(plain)) > 1:  # AA and Aa are genotypes
            notify(
                f"{place} has both {other!r} and {level!r}, which count as different levels. "
                "If they are the same, spell them alike."
            )


def require_counts(frame: pd.DataFrame, source: str) -> None:
    """Refuse negative and fractional values. Missing values pass."""
    for start, block in _blocks(frame):
        wrong = (block < 0) | (block > np.floor(block)) | (block > LARGEST_COUNT)
        if wrong.any():
            row, column = np.argwhere(wrong)[0]
            value = block[row, column]
            fault = "negative" if value < 0 else "too large" if value % 1 == 0 else "fractional"
            raise InputError(
                f"{_place(frame, source, start + row, column)}: the count {value:.15g} is {fault}. "
                "Give raw counts, which are whole numbers, not normalised or log values."
            )


def require_finite(frame: pd.DataFrame, source: str) -> None:
    for start, block in _blocks(frame):
        if np.isinf(block).any():
            row, column = np.argwhere(np.isinf(block))[0]
            raise InputError(
                f"{_place(frame, source, start + row, column)}: the value is infinite. "
                "If it is the log of zero, add a pseudocount first; otherwise write NA."
            )


def _blocks(frame: pd.DataFrame) -> Iterator[tuple[int, np.ndarray]]:
    """A few rows at a time, so that checking a large matrix takes no memory to speak of."""
    values = frame.to_numpy(dtype=float)
    step = max(1, _BLOCK_VALUES // max(1, values.shape[1]))
    for start in range(0, len(values), step):
        yield start, values[start : start + step]


def _place(frame: pd.DataFrame, source: str, row: int, column: int) -> str:
    return f"{source}, row {str(frame.index[row])!r}, column {str(frame.columns[column])!r}"
