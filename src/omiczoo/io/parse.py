"""Turn the cells of a text file or a worksheet into a matrix of numbers."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from omiczoo.io.cells import NumberParser, clean, is_numeric
from omiczoo.io.checks import notify
from omiczoo.io.columns import Layout, Roles, find_layout, is_id_heading, row_ids
from omiczoo.io.frames import Loaded
from omiczoo.io.gct import check_gct_size, compare_size, gct_body
from omiczoo.io.geo import geo_sheet, stated_rows
from omiczoo.io.grid import Grid
from omiczoo.io.limits import check_size
from omiczoo.io.records import REMARKS, Record
from omiczoo.validation.errors import InputError, listing

_QUOTED = re.compile('".*"').fullmatch
# Some rows: their ids, their numbers, and the cells of each column of annotation.
_Parsed = tuple[list[str], np.ndarray, list[list[str]]]


def parse_grid(grid: Grid, roles: Roles, decimal: str | None) -> Loaded:
    grid, sheet = gct_body(grid)
    roles = roles._replace(annotation=roles.annotation + grid.annotation)
    layout = find_layout(grid.header, grid.preview, roles, grid.source, grid.format)
    _doubt_labels(grid, layout, roles.samples)
    parser = NumberParser(decimal, grid.delimiter)
    ids: list[str] = []
    notes: list[list[str]] = [[] for _ in layout.annotation]
    # A bytearray grows in place, where joining the blocks at the end would double the memory.
    numbers = bytearray()
    for lines, records in grid.blocks():
        plain = _parse_plain(lines, layout, grid) if lines and parser.reads_points else None
        more_ids, more_numbers, more_notes = plain or _parse_cells([*records], layout, grid, parser)
        ids += more_ids
        numbers += more_numbers.tobytes()
        for column, more in zip(notes, more_notes, strict=True):
            column += more
        check_size(grid.source, len(ids), "rows")
        check_size(grid.source, len(ids) * len(layout.names), "values")
    index = pd.Index(ids, name=grid.header[layout.ids[0]])
    values = np.frombuffer(numbers).reshape(len(ids), len(layout.names))
    frame = pd.DataFrame(values, index, layout.names, copy=False)
    annotation = pd.DataFrame(dict(enumerate(notes)), pd.RangeIndex(len(ids)), dtype=object)
    annotation.columns = pd.Index([grid.header[i] for i in layout.annotation])
    check_gct_size(grid, len(frame))
    compare_size(grid.source, stated_rows(grid), len(frame), "rows")
    sheet = geo_sheet(grid, layout.names) if sheet is None else sheet
    return Loaded(frame, annotation.set_axis(index), sheet, layout.format, tuple(layout.doubts))


def _parse_plain(lines: list[str], layout: Layout, grid: Grid) -> _Parsed | None:
    """Parse tidy lines in C, several times faster than `_parse_cells`. None if they are not."""
    mark, marks = grid.delimiter, len(grid.header) - 1
    if mark is None or mark == " " or {line.count(mark) for line in lines} != {marks}:
        return None
    last = max([*layout.ids, *layout.annotation])
    rows = [line.split(mark, last + 1) for line in lines]
    text = "\n".join(lines)
    if '"' in text:  # R and GEO quote the first cell
        if text.count('"') != 2 * len(rows) or not all(_QUOTED(row[0]) for row in rows):
            return None
        for row in rows:
            row[0] = row[0][1:-1]
    ids = row_ids([_cleaned([row[i] for row in rows]) for i in layout.ids])
    if "" in ids or any(row[0].startswith(REMARKS) for row in rows):
        return None
    spelt = text.replace("NA", "nan").split("\n") if "NA" in text else lines
    try:
        numbers = np.loadtxt(spelt, delimiter=mark, usecols=layout.samples, comments=None)
    except ValueError:
        return None
    return ids, numbers, [_cleaned([row[i] for row in rows]) for i in layout.annotation]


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
