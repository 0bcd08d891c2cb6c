"""Turn the cells of a text file or a worksheet into a matrix of numbers."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from omiczoo.io.cells import NumberParser, clean, column_key, is_numeric
from omiczoo.io.checks import notify
from omiczoo.io.columns import Layout, find_layout, is_id_heading, row_id
from omiczoo.io.grid import Grid
from omiczoo.io.limits import check_size
from omiczoo.io.metadata import check_gct_size, check_series_size, gct_body, series_sheet
from omiczoo.io.records import REMARKS, Record
from omiczoo.validation.errors import InputError, listing

# What HTSeq and STAR list among the genes.
_TALLIES = [
    *("__no_feature", "__ambiguous", "__too_low_aQual", "__not_aligned", "__alignment_not_unique"),
    *("N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous"),
]


def parse_grid(
    grid: Grid, known: Collection[str], decimal: str | None
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Return the values, and the sample sheet if the file carries one."""
    grid, sheet = gct_body(grid)
    layout = find_layout(grid.header, grid.preview, known, grid.source)
    names = [grid.header[i] for i in layout.samples]
    _doubt_labels(grid, layout, known)
    parser = NumberParser(decimal, grid.delimiter)
    ids: list[str] = []
    # A bytearray grows in place, where joining the blocks at the end would double the memory.
    numbers = bytearray()
    for lines, records in grid.blocks():
        plain = _parse_plain(lines, layout, grid) if lines and parser.reads_points else None
        more_ids, more_numbers = plain or _parse_cells(list(records), layout, grid, parser)
        ids += more_ids
        numbers += more_numbers.tobytes()
        check_size(grid.source, len(ids), "rows")
        check_size(grid.source, len(ids) * len(names), "values")
    heading = grid.header[layout.ids[0]]
    values = np.frombuffer(numbers).reshape(len(ids), len(names))
    frame = pd.DataFrame(values, pd.Index(ids, name=heading), names, copy=False)
    check_gct_size(grid, frame)
    check_series_size(grid, frame)
    return _without_tallies(frame, grid.source), series_sheet(grid) if sheet is None else sheet


def _parse_plain(
    lines: list[str], layout: Layout, grid: Grid
) -> tuple[list[str], np.ndarray] | None:
    """Parse tidy lines in C, several times faster than `_parse_cells`. None if they are not."""
    mark, marks = grid.delimiter, len(grid.header) - 1
    if mark is None or mark == " " or any(line.count(mark) != marks for line in lines):
        return None
    ids = []
    for line in lines:
        cells = line.split(mark, layout.ids[-1] + 1)
        if '"' in line:  # R and GEO quote the first cell
            if line.count('"') != 2 or not re.fullmatch('".*"', cells[0]):
                return None
            cells[0] = cells[0][1:-1]
        ids.append(_row_id(cells, layout))
        if not ids[-1] or cells[0].startswith(REMARKS):
            return None
    spelt = [line.replace("NA", "nan") for line in lines]
    try:
        return ids, np.loadtxt(spelt, delimiter=mark, usecols=layout.samples, comments=None)
    except ValueError:
        return None


def _parse_cells(
    records: list[Record], layout: Layout, grid: Grid, parser: NumberParser
) -> tuple[list[str], np.ndarray]:
    ids, columns = [_row_id(cells, layout) for _, cells in records], layout.samples
    if "" in ids:
        line = records[ids.index("")].line
        raise InputError(
            f"{grid.source}, line {line}: the row has no id. Give it one or remove it."
        )

    def place(position: int) -> str:
        row, column = divmod(position, len(columns))
        name = grid.header[columns[column]]
        return f"{grid.source}, line {records[row].line}, row {ids[row]!r}, column {name!r}"

    return ids, parser.parse([cells[i] for _, cells in records for i in columns], place)


def _row_id(cells: list[str], layout: Layout) -> str:
    return row_id([clean(cells[i]) for i in layout.ids])


def _doubt_labels(grid: Grid, layout: Layout, known: Collection[str]) -> None:
    """Without a sheet to confirm them, a lost header or id column would go unnoticed."""
    names = [grid.header[i] for i in layout.samples]
    if known or is_id_heading(grid.header[layout.ids[0]]):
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


def _without_tallies(frame: pd.DataFrame, source: str) -> pd.DataFrame:
    tallies = frame.index.isin(_TALLIES)
    if len(frame) > 2 and column_key(frame.index[-1]) in ("total", "totals", "sum", "grandtotal"):
        tallies[-1] = True
    if not tallies.any() or tallies.all():
        return frame
    notify(
        f"{source}: the summary rows {listing(frame.index[tallies])} were left out. "
        "If they are genes, rename them."
    )
    return frame[~tallies]
