"""Read counts of isoforms."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from omiczoo.io.cells import NumberParser, find_column, label, labels
from omiczoo.io.checks import require_counts, require_distinct
from omiczoo.io.files import is_path
from omiczoo.io.grid import read_frame
from omiczoo.validation.errors import InputError, listing

# Ours, then those of PacBio's tools, Salmon, kallisto and RSEM.
_COUNT_HEADINGS = (
    "count",
    "counts",
    "reads",
    "count_fl",
    "NumReads",
    "est_counts",
    "expected_count",
)
_ID_HEADINGS = ("pbid", "transcript_id", "isoform", "transcript")


def as_isoform_counts(counts: Any, column: str | Sequence[str] | None) -> pd.Series:
    """Return whole numbers by isoform, from a file, a DataFrame, a Series or a mapping."""
    source = str(counts) if is_path(counts) else "the counts"
    if isinstance(counts, pd.Series | Mapping):
        frame = pd.Series(counts).to_frame("count")
    else:
        keys = ("count", *_ID_HEADINGS)
        frame = counts if isinstance(counts, pd.DataFrame) else read_frame(counts, keys=keys)
        if frame.index.inferred_type != "string":
            frame = frame.set_index(find_column(frame.columns, *_ID_HEADINGS) or frame.columns[0])
    ids = labels(frame.index)
    require_distinct(ids, source, "isoform")
    numbers = pd.DataFrame(index=ids)
    for heading in _count_columns(frame.columns, column, source):

        def place(row: int, heading: str = heading) -> str:
            return f"{source}, row {ids[row]!r}, column {heading!r}"

        parser = NumberParser(delimiter=frame.attrs.get("delimiter"))
        numbers[heading] = parser.parse(list(map(label, frame[heading])), place)
    require_counts(numbers, source)
    return numbers.sum(axis=1, min_count=1)


def _count_columns(columns: pd.Index, wanted: str | Sequence[str] | None, source: str) -> list[str]:
    if wanted:
        names = [wanted] if isinstance(wanted, str) else wanted
        found = [find_column(columns, name) for name in names]
    else:
        found = [columns[0] if len(columns) == 1 else find_column(columns, *_COUNT_HEADINGS)]
    if None in found:
        raise InputError(
            f"Cannot tell which column of {source} holds the read counts. Choose from "
            f"{listing(columns, 20)} with --column (column= in Python)."
        )
    return found
