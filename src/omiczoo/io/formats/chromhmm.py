"""ChromHMM's binarised marks, in a file for each cell type and chromosome."""

import re
from collections.abc import Iterator

import pandas as pd

from omiczoo.io.checks import require_distinct
from omiczoo.io.formats.base import MATRIX, Format, Lines, Loaded

_CHROMOSOME = r"((?i:chr|scaffold|contig|NC_)\S*|\d+[LR]?|[IVXY]+|MT?)"
_CALLS = r"[012](\t[012])*"


def _number_bins(lines: Lines, source: str) -> Lines:
    """Its bins are numbered, since the file does not give their size. A call of 2 is missing."""
    rows = ((number, re.split(r"[\t,;]", line.replace('"', "").strip())) for number, line in lines)
    cell, chromosome = map(str.strip, next(rows)[1][:2])
    number, marks = next(rows)
    yield number, "\t".join(["id", "cell", *marks])
    for position, (number, calls) in enumerate(rows, 1):
        yield number, f"{chromosome}:{position}\t{cell}\t" + "\t".join(calls).replace("2", "NA")


def _join(parts: Iterator[Loaded]) -> Loaded:
    files: dict[str, list[pd.DataFrame]] = {}
    for part in parts:
        files.setdefault(part.annotation["cell"].iloc[0], []).append(part.values)
    cells = {cell: pd.concat(chromosomes) for cell, chromosomes in files.items()}
    if len(cells) == 1:
        (values,) = cells.values()
    else:
        for cell, frame in cells.items():
            require_distinct(frame.index, f"The files of {cell}", "bin")
        values = pd.concat([frame.add_prefix(f"{cell}_") for cell, frame in cells.items()], axis=1)
    return Loaded(values, values.iloc[:, :0], None, CHROMHMM)


CHROMHMM: Format = Format(
    "ChromHMM binary",
    MATRIX,
    opening=rf"[^\t\n]+\t{_CHROMOSOME}\n(?![^\n]*\t[-\d.]+\n)(?![012]\s).+\n({_CALLS}\n){{2}}",
    annotation="cell",
    files=("*_binary.txt",),
    rewrite=_number_bins,
    join=_join,
)
