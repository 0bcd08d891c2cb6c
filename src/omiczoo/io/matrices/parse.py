"""Turn the cells of a text file or a worksheet into a matrix of numbers."""

import re
import sys
from collections.abc import Collection
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from omiczoo.io.cells import NumberParser, clean, column_key, is_numeric, is_plain_number, label
from omiczoo.io.checks import doubt_dates, notify
from omiczoo.io.formats.base import Grid, Loaded, Record
from omiczoo.io.limits import check_size
from omiczoo.io.matrices.columns import LOCUS, Layout, Roles, find_layout, is_id_heading, row_ids
from omiczoo.io.text.records import REMARKS
from omiczoo.validation.errors import InputError, listing

_QUOTED = re.compile('".*"').fullmatch
_REMARK = re.compile("\n(" + "|".join(map(re.escape, REMARKS)) + ")").search
_GROUPED_BY_POINT = re.compile(r"0|[1-9]\d{0,2}(\.\d{3})?").fullmatch
# Some rows: their ids, their numbers, and each column of annotation, as numbers or as text.
_Parsed = tuple[list[str], np.ndarray, list[Any]]


def parse_grid(grid: Grid, roles: Roles, decimal: str | None) -> Loaded:
    roles = roles._replace(annotation=roles.annotation + grid.annotation)
    layout = find_layout(grid.header, grid.preview, roles, grid.source, grid.format)
    _doubt_labels(grid, layout, roles.samples)
    parser = NumberParser(decimal, grid.delimiter)
    numeric = [i for i in layout.annotation if _holds_measures(grid, i)]
    ids: list[str] = []
    notes: list[list[Any]] = [[] for _ in layout.annotation]
    # A bytearray grows in place, where joining the blocks at the end would double the memory.
    numbers = bytearray()
    for lines, records in grid.blocks():
        quick = lines and parser.reads_points
        plain = _parse_plain(lines or [], layout, numeric, grid) if quick else None
        more_ids, more_numbers, more_notes = plain or _parse_cells([*records], layout, grid, parser)
        ids += more_ids
        numbers += more_numbers.tobytes()
        for column, more in zip(notes, more_notes, strict=True):
            column.append(more)
        check_size(grid.source, len(ids), "rows")
        check_size(grid.source, len(ids) * len(layout.names), "values")
    index = pd.Index(ids, name=grid.header[layout.ids[0]])
    values = np.frombuffer(numbers).reshape(len(ids), len(layout.names))
    frame = pd.DataFrame(values, index, layout.names, copy=False)
    columns = {at: _joined(blocks) for at, blocks in enumerate(notes)}
    annotation = pd.DataFrame(columns, pd.RangeIndex(len(ids)), copy=False)
    annotation.columns = pd.Index([grid.header[i] for i in layout.annotation])
    _doubt_size(grid, len(frame))
    if grid.delimiter is not None:  # a worksheet knows its numbers and dates
        if decimal is None:
            _doubt_points(grid, layout, values)
        doubt_dates(ids, grid.source)
    doubts = tuple(layout.doubts)
    return Loaded(frame, annotation.set_axis(index), grid.sheet, layout.format, doubts)


def _doubt_size(grid: Grid, rows: int) -> None:
    sizes = {"rows": rows, "samples": len(grid.header) - 1 - len(grid.annotation)}
    for stated, (what, found) in zip(grid.size, sizes.items(), strict=True):
        if stated not in (None, found):
            notify(
                f"{grid.source} says that it has {stated:,} {what}, but it has {found:,}. "
                "Unless it was edited on purpose, download or export it again."
            )


def _doubt_points(grid: Grid, layout: Layout, values: np.ndarray) -> None:
    """Among whole numbers, 5.416 may be a count as much of Europe writes it."""
    if not all(_GROUPED_BY_POINT(row[i].strip()) for row in grid.preview for i in layout.samples):
        return
    cells = {row[i].strip() for row in grid.preview for i in layout.samples} - {"0"}
    pointed = {cell for cell in cells if "." in cell}
    # Logs that are rounded to three places all have a point, and are small.
    if pointed and (100 if pointed == cells else 0) < np.nanmax(values) < 1000:
        notify(
            f"{grid.source}: {min(pointed)!r} was read with a decimal point, although every point "
            "could separate thousands. Name the decimal mark: --decimal . or --decimal , "
            "(decimal= in Python)."
        )


def _holds_measures(grid: Grid, at: int) -> bool:
    """Chromosomes start as numbers, and then X comes."""
    chromosomes = column_key(grid.header[at]) in LOCUS["chrom"]
    return not chromosomes and all(is_plain_number(row[at]) for row in grid.preview)


def _joined(blocks: list[Any]) -> pd.Series:
    """One column of annotation, whose first block is always text."""
    if any(isinstance(block, np.ndarray) for block in blocks):
        with suppress(ValueError):
            return pd.Series(np.concatenate([np.asarray(block, float) for block in blocks]))
    cells = (map(label, block) if isinstance(block, np.ndarray) else block for block in blocks)
    return pd.Series(list(chain.from_iterable(cells)), dtype=object)


def _parse_plain(
    lines: list[str], layout: Layout, numeric: list[int], grid: Grid
) -> _Parsed | None:
    """Parse tidy lines in C, several times faster than `_parse_cells`. None if they are not."""
    mark, marks, text = grid.delimiter, len(grid.header) - 1, "\n".join(lines)
    if mark is None or mark == " " or text.count(mark) != marks * len(lines):
        return None
    # A long row then means a short one, which loadtxt refuses if it reads the last column.
    if layout.samples[-1] != marks and {line.count(mark) for line in lines} != {marks}:
        return None
    wanted = sorted({0, *layout.ids, *(i for i in layout.annotation if i not in numeric)})
    spelt = text.replace("NA", "nan").split("\n") if "NA" in text else lines
    try:
        columns = layout.samples + numeric
        numbers = np.loadtxt(spelt, delimiter=mark, usecols=columns, comments=None, ndmin=2)
    except ValueError:
        return None
    if wanted == [0]:
        cells = {0: [line.partition(mark)[0] for line in lines]}
    else:
        words = np.loadtxt(lines, object, delimiter=mark, usecols=wanted, comments=None, ndmin=2)
        cells = dict(zip(wanted, words.T.tolist(), strict=True))
    if '"' in text:  # R and GEO quote the first cell
        if text.count('"') != 2 * len(lines) or not all(map(_QUOTED, cells[0])):
            return None
        cells[0] = [cell[1:-1] for cell in cells[0]]
    ids = row_ids([_cleaned(cells[i]) for i in layout.ids])
    if "" in ids or _REMARK("\n" + "\n".join(cells[0])):
        return None
    notes = [
        numbers[:, columns.index(i)].copy() if i in numeric else _shared(cells[i])
        for i in layout.annotation
    ]
    return ids, numbers[:, : len(layout.samples)], notes


def _shared(cells: list[str]) -> list[str]:
    """Keep one copy of a chromosome's name, not one for each row."""
    return list(map(sys.intern, _cleaned(cells)))


def _cleaned(cells: list[str]) -> list[str]:
    text = "".join(cells)
    return list(map(str.strip if text.isascii() and "'" not in text else clean, cells))


def _parse_cells(
    records: list[Record], layout: Layout, grid: Grid, parser: NumberParser
) -> _Parsed:
    def column(at: int) -> list[str]:
        return _cleaned([cells[at] for _, cells in records])

    ids, columns = row_ids([column(i) for i in layout.ids]), layout.samples
    if "" in ids:
        line = records[ids.index("")].line
        raise InputError(
            f"{grid.source}, line {line}: the row has no id. Give it one or remove it."
        )

    def place(position: int) -> str:
        row, at = divmod(position, len(columns))
        name = grid.header[columns[at]]
        return f"{grid.source}, line {records[row].line}, row {ids[row]!r}, column {name!r}"

    numbers = parser.parse([cells[i] for _, cells in records for i in columns], place)
    return ids, numbers, [column(i) for i in layout.annotation]


def _doubt_labels(grid: Grid, layout: Layout, known: Collection[str]) -> None:
    """Without a sheet to confirm them, a lost header or id column would go unnoticed."""
    names = [grid.header[i] for i in layout.samples]
    heading, first = grid.header[layout.ids[0]], [row[layout.ids[0]] for row in grid.preview]
    if is_id_heading(heading) or len(layout.ids) > 1:
        return
    if all(map(is_numeric, first)) and len(set(first)) < 0.9 * len(first) and names[1:]:
        raise InputError(
            f"{grid.source} has no ids: its first column, {heading!r}, holds numbers that repeat. "
            "Add a column of ids before it, or head it 'id' if that is what they are."
        )
    if known:
        return
    if all(map(is_numeric, names)):
        notify(
            f"The first row of {grid.source} holds numbers ({listing(names, 3)}), which were taken "
            "as the names of samples. If they are data, add a header above them."
        )
    elif any(re.fullmatch(r"-?0[.,]\d+|-\d+[.,]\d+", row[0].strip()) for row in grid.preview):
        notify(
            f"The first column of {grid.source}, {grid.header[0]!r}, holds numbers, which were "
            "taken as ids. If it is a sample, add a column of ids before it."
        )
