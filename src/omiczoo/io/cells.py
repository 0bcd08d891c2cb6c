"""What a single cell means: a label, a column's name, a number or a missing value."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from omiczoo.validation.errors import InputError

_MISSING = (
    *("", "-", "--", "–", "—", ".", "?", "NA", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan"),
    *("null", "none", "nil", "missing", "nd", "n.d.", "\\n"),
)
_WORDS = dict.fromkeys(_MISSING, math.nan) | {"true": 1.0, "false": 0.0}

# Joins the cells in which the rows of one sample differ, such as those of its lanes.
DISAGREEING = " <> "

_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_UNRECORDED = re.compile(
    r"NA|na|(?i:n/a|n\.a\.|<na>|nan|\?|#(n/a|div/0!|value!|ref!|name\?|num!|null!))|NULL"
)
_ANY_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,'’\s]*([eE][+-]?\d+)?")
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+")
# Apostrophes count, so that text which already starts with one survives the way back.
_FORMULA = re.compile(r"[\s']*[=+\-@]")
# Patterns with a point as the decimal mark; cells with a decimal comma are swapped to meet them.
_SWAP_MARKS = str.maketrans(".,", ",.")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([,'’\s]\d{3})+(\.\d*)?")
_EITHER_MARK = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_FILE_SUFFIXES = re.compile(
    r"([._]?Aligned|[._](sorted(ByCoord)?|sort|out|markdup|dedup|rmdup|nodup|filtered|trimmed"
    r"|m[LR]b|clN|mkD))*\.(bam|sam|cram|bw|bigwig|cel|raw|mzml|bool)(\.gz)?$"
    r"|[._](quant|salmon|kallisto)$",
    re.IGNORECASE,
)


def neutralise(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if text[:1].isalnum():  # as nearly all ids are, and quicker than the patterns
        return text
    runs = len(text) > 1 and _FORMULA.match(text) and not _PLAIN_NUMBER.fullmatch(text)
    return f"'{text}" if runs else text


def clean(cell: str) -> str:
    """Trim a label, and undo `neutralise`."""
    cell = cell.strip()
    if not cell.isascii():  # spellings that look the same on screen become the same
        cell = unicodedata.normalize("NFC", cell).replace("\xa0", " ").strip(" \u200b")
    return cell[1:].strip() if cell.startswith("'") and _FORMULA.match(cell) else cell


def column_key(name: object) -> str:
    """What is left of a column's name once letter case and punctuation are ignored."""
    return re.sub(r"[\W_]", "", str(name)).casefold()


def find_column(columns: Iterable[Any], *names: str) -> Any:
    """Return the first of `names` that is among `columns`, as it is spelt there, or None."""
    columns = list(columns)
    for name in names:
        for key in (str, str.casefold, column_key):
            found = [column for column in columns if key(str(column)) == key(name)]
            if len(found) == 1:
                return found[0]
    return None


def loose_name(name: str) -> str:
    """A sample's name without what tools add to it or change: a folder, suffixes, case, dashes."""
    name = _FILE_SUFFIXES.sub("", re.sub(r".*[/\\](?=.)", "", name.strip()).rstrip("/"))
    # R puts an X before a name that starts with a digit.
    return re.sub(r"^x(?=\d)", "", re.sub(r"[ .-]", "_", name).casefold())


def label(value: Any) -> str:
    """Spell a Python value as a file would: 30.0 is "30", and a missing value is empty."""
    if isinstance(value, str):
        return str(value)
    if isinstance(value, tuple):
        return "_".join(map(label, value))
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if pd.isna(value) is True:
        return ""
    return str(value).removesuffix(".0") if isinstance(value, float | np.floating) else str(value)


def labels(values: pd.Index) -> pd.Index:
    if values.inferred_type == "string" and not values.hasnans:
        return values
    return pd.Index([label(value) for value in values], name=values.name)


def natural_order(name: str) -> tuple[list[tuple[int, str]], str]:
    """A sort key that puts t2 before t10."""
    parts = re.split(r"0*(\d+)", name)
    return [(len(part) * part.isdecimal(), part) for part in parts], name


def is_numeric(cell: str) -> bool:
    """Could this cell stand in a column of numbers?"""
    cell = cell.strip().casefold()
    return cell in _WORDS or cell.lstrip("+-") == "inf" or bool(_ANY_NUMBER.fullmatch(cell))


def is_unrecorded(cell: str) -> bool:
    """Does this cell mark a missing level? `none`, `-` and the like can be levels."""
    return bool(_UNRECORDED.fullmatch(cell.strip()))


def is_plain_number(cell: str) -> bool:
    return bool(_PLAIN_NUMBER.fullmatch(cell))


def decimal_points(column: pd.Series) -> pd.Series:
    """Respell a column of text such as 0,5 and 1 with points, if all of it is numbers."""
    respelt = {c: c.replace(",", ".") if _DECIMAL_COMMA.fullmatch(c) else c for c in set(column)}
    numbers = all(is_plain_number(cell) or not cell for cell in respelt.values())
    return column.map(respelt) if numbers else column


class NumberParser:
    """Turns one file's cells into floats, a block at a time, and learns its decimal mark.

    1.234 is read with a decimal point, except between semicolons, where it may be a thousand.
    """

    def __init__(self, decimal: str | None = None, delimiter: str | None = None) -> None:
        if decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
        self._mark = decimal
        self._doubt_points = delimiter == ";"

    @property
    def reads_points(self) -> bool:
        """Is a point known, or safely taken, to be the decimal mark?"""
        return self._mark == "." or (self._mark is None and not self._doubt_points)

    def parse(self, cells: Sequence[str], place: Callable[[int], str]) -> np.ndarray:
        """`place` says where the cell at a position came from."""
        if not (text := "\0".join(cells)):
            return np.full(len(cells), np.nan)
        if self._mark is None and ("," in text or "." in text):
            self._mark = self._find_mark(cells, place) if self._doubtful(text) else "."
        spelt = text.translate(_SWAP_MARKS).split("\0") if self._mark == "," else cells
        if "_" not in text:  # float() would take 1_2 for 12
            for convert in (float, _number):
                try:
                    return np.fromiter(map(convert, spelt), float, len(cells))
                except ValueError:
                    continue
        at = next(i for i, cell in enumerate(spelt) if not _is_readable(cell))
        if is_numeric(cells[at]) and self._mark:
            raise InputError(
                f"{place(at)}: {cells[at].strip()!r} is not a number with {self._mark!r} as the "
                "decimal mark. Use one mark throughout, and no thousands separator."
            )
        raise InputError(
            f"{place(at)}: {cells[at].strip()[:60]!r} is not a number. "
            "Correct it, or write NA for a missing value."
        )

    def _doubtful(self, text: str) -> bool:
        return "," in text or self._doubt_points

    def _find_mark(self, cells: Sequence[str], place: Callable[[int], str]) -> str | None:
        ambiguous = None
        for at, cell in enumerate(map(str.strip, cells)):
            if ("," not in cell and "." not in cell) or not _ANY_NUMBER.fullmatch(cell):
                continue
            cell = cell.replace("−", "-")
            if not _EITHER_MARK.fullmatch(cell):
                return "." if _is_readable(cell) else ","
            ambiguous = at if ambiguous is None else ambiguous
        if ambiguous is None:
            return None
        raise InputError(
            f"{place(ambiguous)}: {cells[ambiguous].strip()!r} could have a decimal mark or a "
            "thousands separator. Name the decimal mark: --decimal . or --decimal , "
            "(decimal= in Python)."
        )


def _number(cell: str) -> float:
    if cell in _WORDS:
        return _WORDS[cell]
    try:
        return float(cell)
    except ValueError:
        cell = cell.strip().casefold().replace("−", "-")
    if (word := cell.replace(",", ".")) in _WORDS:
        return _WORDS[word]
    return float(re.sub(r"[,'’\s]", "", cell) if _GROUPED.fullmatch(cell) else cell)


def _is_readable(cell: str) -> bool:
    try:
        _number(cell)
    except ValueError:
        return False
    return "_" not in cell
