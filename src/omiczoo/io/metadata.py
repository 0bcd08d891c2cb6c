"""What GEO series matrices and GCT files say about themselves, around their values."""

from dataclasses import replace

import pandas as pd

from omiczoo.io.checks import notify
from omiczoo.io.grid import Grid
from omiczoo.validation.errors import InputError


def series_sheet(grid: Grid) -> pd.DataFrame | None:
    """A sample sheet from a GEO series' titles, sources and `name: value` characteristics."""
    samples = grid.header[1:]
    columns: dict[str, dict[str, str]] = {}
    for key, *cells in grid.preamble:
        for sample, cell in zip(samples, cells, strict=False):
            if key in ("!Sample_title", "!Sample_source_name_ch1"):
                columns.setdefault(key.split("_")[1], {})[sample] = cell
            elif key == "!Sample_characteristics_ch1" and ":" in cell:
                name, value = cell.split(":", 1)
                columns.setdefault(name.strip(), {})[sample] = value.strip()
    return pd.DataFrame(columns, index=samples) if columns else None


def check_series_size(grid: Grid, values: pd.DataFrame) -> None:
    for key, *cells in grid.preamble:
        if key == "!Sample_data_row_count" and cells and cells[0].isdecimal():
            _compare_size(grid.source, int(cells[0]), len(values), "rows")


def gct_body(grid: Grid) -> tuple[Grid, pd.DataFrame | None]:
    """Set GCT 1.3's annotation aside. That of the columns is a sample sheet."""
    sizes = _gct_sizes(grid)
    if len(sizes) < 4:
        return grid, None
    start, above = 1 + sizes[2], sizes[3]
    if above >= len(grid.first):
        raise InputError(f"{grid.source} has no rows of values. Check the sizes on its line 2.")
    sheet = {cells[0]: cells[start:] for cells in grid.preview[:above]}
    header = [grid.header[0], *["annotation"] * (start - 1), *grid.header[start:]]
    body = replace(grid, header=header, first=grid.first[above:])
    return body, pd.DataFrame(sheet, index=header[start:]) if sheet else None


def check_gct_size(grid: Grid, values: pd.DataFrame) -> None:
    for stated, found, what in zip(
        _gct_sizes(grid), values.shape, ("rows", "samples"), strict=False
    ):
        _compare_size(grid.source, stated, found, what)


def _gct_sizes(grid: Grid) -> list[int]:
    if len(grid.preamble) != 2 or grid.preamble[0][0] not in ("#1.2", "#1.3"):
        return []
    return [int(word) for word in " ".join(grid.preamble[1]).split() if word.isdecimal()]


def _compare_size(source: str, stated: int, found: int, what: str) -> None:
    if stated != found:
        notify(
            f"{source} says that it has {stated:,} {what}, but it has {found:,}. "
            "Unless it was edited on purpose, download or export it again."
        )
