"""What a format says of itself, and the forms in which its hooks see a file."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

# What a file can hold, in the words of messages.
MATRIX, SAMPLE, ISOFORMS = "a matrix", "one sample's values", "counts of isoforms"
TABLE, MUTATIONS, GENE_SETS = "a contingency table", "mutations", "gene sets"
MOTIFS, READS, OTHER = "motifs", "reads", "other data"
# Few enough that a block stays in the processor's cache.
_BLOCK_CELLS = 20_000

Lines = Iterator[tuple[int, str]]


@dataclass(frozen=True)
class Format:
    """How a tool's files are recognised, and how they differ from a plain table."""

    name: str
    holds: str

    # A file is of the format if it has a signature, the opening, or else all of the headings.
    signatures: tuple[bytes, ...] = ()  # first bytes, of a format that is not text
    opening: str = ""  # a pattern for the first lines
    headings: tuple[str, ...] = ()
    files: tuple[str, ...] = ()  # what its files are called in a folder, best first
    per_sample: bool = False  # a matrix that is often written for one sample at a time

    ids: str = ""  # the heading of the ids, if they are not first
    data: tuple[str, ...] = ()  # patterns of headings, best first; a group is the sample's name
    annotation: str = ""  # a pattern for the keys of columns, beyond the usual ones
    above: int = 0  # rows above the header, if their number is fixed
    scale: str = "auto"
    one_based: bool = False  # its coordinates count from 1, and include the end
    remedy: str = ""  # if no reader takes it, or if it has no rows

    # These survive when users edit or merge files, so they are looked for in every file.
    remarks: tuple[str, ...] = ()  # what starts a line that is not a row
    tallies: tuple[str, ...] = ()  # ids of rows about the samples
    marks: tuple[str, ...] = ()  # columns in which + marks a row that is not of the samples

    # Hooks, in the order in which they run. A string among the arguments names the file.
    load: "Callable[[str, str | None], Stored] | None" = None  # from a path and its #part
    pool: "Callable[[str, str | None, Sequence[str]], Stored] | None" = (
        None  # `load`, summing cells
    )
    sheet: Callable[[Lines, str], pd.DataFrame] | None = None  # if it is given as a sample sheet
    read: Callable[..., Any] | None = None  # from the lines of a file that is not a table
    rewrite: Callable[[Lines, str], Lines] | None = None  # as a header above rows
    header: Callable[[list[list[str]]], Sequence[str]] | None = None  # if the rows have none
    describe: "Callable[[Grid], Grid] | None" = None  # adds what the file says of itself
    choose: Callable[[list[pd.DataFrame], Sequence[str]], list[pd.DataFrame]] | None = None
    join: "Callable[[Iterator[Loaded]], Loaded] | None" = None  # if not side by side


class Stored(NamedTuple):
    """What a file that is not text holds, under its own types and labels."""

    frame: pd.DataFrame
    sheet: pd.DataFrame | None = None
    annotation: pd.DataFrame | None = None  # with the rows of `frame`, in order
    container: bool = False  # every column is a sample, whatever its name
    scale: str = "auto"
    one_based: bool = False
    doubts: tuple[str, ...] = ()
    library_sizes: pd.Series | None = None


class Record(NamedTuple):
    line: int
    cells: list[str]


class Block(NamedTuple):
    """Some rows. `records` are split only if asked for, since `lines` may be parsed faster."""

    lines: list[str] | None
    records: Iterator[Record]


@dataclass(frozen=True)
class Grid:
    """A file's header and rows, all of one width. Only the first column can be unnamed."""

    source: str
    delimiter: str | None  # None for a worksheet
    preamble: list[list[str]]  # the rows above the header
    header: list[str]
    first: list[Record]
    take: Callable[[int], Block | None]  # the rows after `first`
    format: Format | None = None  # if the first lines give it away
    # What the file itself says:
    annotation: tuple[str, ...] = ()  # columns that are not samples
    sheet: pd.DataFrame | None = None
    size: tuple[int | None, int | None] = (None, None)  # rows and samples

    @property
    def preview(self) -> list[list[str]]:
        return [record.cells for record in self.first]

    def blocks(self) -> Iterator[Block]:
        """Yield all the rows. This can be done once."""
        yield Block(None, iter(self.first))
        while block := self.take(max(1, _BLOCK_CELLS // len(self.header))):
            yield block


class Loaded(NamedTuple):
    """A matrix as its file or frame has it, before its names are checked."""

    values: pd.DataFrame
    annotation: pd.DataFrame  # with the same rows, and perhaps no columns
    sheet: pd.DataFrame | None = None  # if the data carry one
    format: Format | None = None
    doubts: tuple[str, ...] = ()  # about the columns that were left out
    stored: Stored | None = None  # what a container says of it
    files: tuple[str, ...] = ()  # of each column, if each came from its own

    def rows(self, chosen: np.ndarray) -> "Loaded":
        return self._replace(values=self.values[chosen], annotation=self.annotation[chosen])


class GeneSet(NamedTuple):
    description: str
    genes: frozenset[str]


Motifs = Iterator[tuple[str, Any]]  # each one's name, and its positions by A, C, G and T


def motif_name(*parts: str | None) -> str:
    return " ".join(dict.fromkeys(part.strip() for part in parts if part))
