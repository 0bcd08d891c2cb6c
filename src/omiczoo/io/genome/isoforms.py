"""Read counts of isoforms."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import pandas as pd

from omiczoo.io.cells import NumberParser, column_key, find_column, label, labels
from omiczoo.io.checks import notify, require_counts, require_distinct
from omiczoo.io.files import is_path
from omiczoo.io.matrices.columns import Roles, find_layout
from omiczoo.io.text.grid import read_frame
from omiczoo.io.text.records import PREVIEW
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
# Rounding may move this share of the reads. More, and the values are not counts of reads.
_MOST_ROUNDED = 0.1


def as_isoform_counts(
    counts: Any, column: str | Sequence[str] | None, isoforms: Collection[str]
) -> pd.Series:
    """Return whole numbers by isoform, from a file, a DataFrame, a Series or a mapping.

    The ids are those of the column that names the most of `isoforms`.
    """
    source = str(counts) if is_path(counts) else "the counts"
    return _whole(_numbers(counts, column, isoforms, source, several=False), source)


def as_library_counts(
    counts: Any, column: str | Sequence[str] | None, isoforms: Collection[str]
) -> pd.DataFrame:
    """`as_isoform_counts` with each column apart. By default, every library's."""
    source = str(counts) if is_path(counts) else "the counts"
    numbers = _numbers(counts, column, isoforms, source, several=True)
    if (fractional := (numbers % 1 > 0).any()).any():
        _whole(numbers[[fractional.idxmax()]], source)  # refuses rates, and tells of the rounding
    return numbers.round()


def require_isoforms(counted: pd.Index, annotated: pd.Series, gtf: str) -> None:
    if not annotated.isin(counted).any():
        raise InputError(
            f"The counts are of {listing(counted, 3)}, but the isoforms of {gtf} are "
            f"{listing(annotated.unique(), 3)}. Use the GTF's transcript_id in both."
        )


def _numbers(
    counts: Any,
    column: str | Sequence[str] | None,
    isoforms: Collection[str],
    source: str,
    several: bool,
) -> pd.DataFrame:
    if isinstance(counts, pd.Series | Mapping):
        frame = pd.Series(counts).to_frame("count")
        ids = labels(frame.index).map(_matcher(isoforms))
    else:
        keys = ("count", *_ID_HEADINGS)
        frame = counts if isinstance(counts, pd.DataFrame) else read_frame(counts, keys=keys)
        if frame.empty:
            raise InputError(f"There are no rows in {source}. Give each isoform's count.")
        ids, frame = _split_ids(frame, isoforms)
    require_distinct(ids, source, "isoform")
    numbers = pd.DataFrame(index=ids)
    for heading in _count_columns(frame, str(ids.name), column, source, several):

        def place(row: int, heading: str = heading) -> str:
            return f"{source}, row {ids[row]!r}, column {heading!r}"

        parser = NumberParser(delimiter=frame.attrs.get("delimiter"))
        numbers[heading] = parser.parse(list(map(label, frame[heading])), place)
    require_counts(numbers.where(numbers < 0, numbers.round()), source)
    return numbers


def _matcher(isoforms: Collection[str]) -> Callable[[str], str]:
    """FLAIR puts _gene after an isoform's id, and GENCODE's FASTA puts |gene and more."""

    def match(name: str) -> str:
        cuts = (name[:at] for at in range(len(name) - 1, 0, -1) if name[at] in "_|")
        return name if name in isoforms else next((cut for cut in cuts if cut in isoforms), name)

    return match


def _split_ids(frame: pd.DataFrame, isoforms: Collection[str]) -> tuple[pd.Index, pd.DataFrame]:
    usual = find_column(frame.columns, *_ID_HEADINGS) or frame.columns[0]
    candidates: dict[Any, pd.Index] = (
        {None: frame.index} if frame.index.inferred_type == "string" else {}
    )
    texts = [name for name in frame if not label(frame[name].iloc[0]).replace(".", "").isdecimal()]
    candidates |= {name: pd.Index(frame[name]) for name in (usual, *texts)}
    ids = {name: labels(cells).map(_matcher(isoforms)) for name, cells in candidates.items()}
    best = max(ids, key=lambda name: len(set(ids[name]).intersection(isoforms)))
    return ids[best], frame if best is None else frame.drop(columns=best)


def _whole(numbers: pd.DataFrame, source: str) -> pd.Series:
    reads = numbers.sum(axis=1, min_count=1)
    if not (moved := (reads - reads.round()).abs()).any():
        return reads
    rates = any(column_key(name) in ("tpm", "cpm", "fpkm") for name in numbers)
    if rates or moved.sum() > _MOST_ROUNDED * reads.sum() or (abs(numbers.sum() - 1e6) < 10).any():
        raise InputError(
            f"The counts of {source} are fractional, as for {moved.idxmax()!r}, and do not look "
            "like numbers of reads. Give each isoform's unique or full-length reads."
        )
    notify(
        f"{(moved > 0).sum():,} counts of {source} are fractional, as when isoforms share a read, "
        "and were rounded. Counts of unique or full-length reads are safer."
    )
    return reads.round()


def _count_columns(
    frame: pd.DataFrame,
    heading: str,
    wanted: str | Sequence[str] | None,
    source: str,
    several: bool,
) -> list[str]:
    columns = frame.columns
    if len(columns) == 1 and not wanted:
        return list(columns)
    if wanted:
        names = [wanted] if isinstance(wanted, str) else wanted
        found = [find_column(columns, name) for name in names]
    else:
        found = [find_column(columns, *_COUNT_HEADINGS)]
        if None in found:
            columns = pd.Index(_sample_columns(frame, heading, source))
            found = list(columns) if len(columns) == 1 or (several and len(columns)) else [None]
    if None in found:
        raise InputError(
            f"Cannot tell which column of {source} holds the read counts. Choose from "
            f"{listing(columns, 20)} with --column (column= in Python)."
        )
    return found


def _sample_columns(frame: pd.DataFrame, heading: str, source: str) -> list[str]:
    """The columns that would be samples if the file were read as a matrix."""
    header = [heading, *map(str, frame.columns)]
    preview = [["x", *map(label, row)] for row in frame.head(PREVIEW).to_numpy(object)]
    return find_layout(header, preview, Roles(), source).names
