"""Read loci from BED."""

from collections.abc import Iterator

import pandas as pd

from omiczoo.io.cells import clean, column_key
from omiczoo.io.files import PathLike, read_lines
from omiczoo.validation.errors import InputError

FARTHEST = 2**40
_BED_HEADINGS = {"start", "chromstart", "start1"}


def read_loci(path: PathLike) -> pd.DataFrame:
    """Return `chromosome`, `start` and `end`, indexed by the BED's names if all are distinct."""
    rows = []
    for cells, start, end in bed_rows(path, str(path)):
        if is_pair(cells) and cells[3] == cells[0]:
            raise InputError(f"{path} is BEDPE. Give the loci as BED, with one on each line.")
        rows.append((clean(cells[0]), start, end, clean("".join(cells[3:4]))))
    if not rows:
        raise InputError(f"{path} has no loci. Check that it is the right file.")
    loci = pd.DataFrame(rows, columns=["chromosome", "start", "end", "id"])
    if not loci["id"].is_unique or loci["id"].isin(["", "."]).any():
        loci["id"] = [f"{chromosome}:{start}-{end}" for chromosome, start, end, _ in rows]
    return loci.set_index("id")


def bed_rows(path: PathLike, source: str) -> Iterator[tuple[list[str], int, int]]:
    for number, line in read_lines(path):
        cells = line.split("\t") if "\t" in line else line.split()
        if line.startswith("#"):
            continue
        if cells[1:2] == ["-1"] and is_pair(cells):  # BEDPE, whose first mate is unmapped
            cells[:6], cells[8:10] = cells[3:6] + cells[:3], cells[9:7:-1]
            if cells[1] == "-1":
                continue
        try:
            start, end = int(cells[1]), int(cells[2])
        except (IndexError, ValueError):
            start = end = -1
        if 0 <= start <= end < FARTHEST:
            yield cells, start, end
        elif not _is_bed_header(cells):
            raise InputError(
                f"{source}, line {number}: {line[:60]!r} is not BED. Give a chromosome, a start "
                "and an end that is no smaller, separated by tabs. SAM needs its header."
            )


def is_pair(cells: list[str]) -> bool:
    """BEDPE has the second mate's end where BED has a strand."""
    return len(cells) > 5 and all(cell.strip().lstrip("-").isdecimal() for cell in cells[5:3:-1])


def _is_bed_header(cells: list[str]) -> bool:
    named = len(cells) > 1 and column_key(cells[1]) in _BED_HEADINGS
    return named or not cells or cells[0].startswith(("track", "browser"))
