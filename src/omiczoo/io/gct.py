"""What GCT files say about themselves, around their values."""

from dataclasses import replace

import pandas as pd

from omiczoo.io.checks import notify
from omiczoo.io.grid import Grid
from omiczoo.validation.errors import InputError


def gct_body(grid: Grid) -> tuple[Grid, pd.DataFrame | None]:
    """Set GCT 1.3's annotation aside. That of the columns is a sample sheet."""
    sizes = _gct_sizes(grid)
    if len(sizes) < 4:
        return grid, None
    start, above = 1 + sizes[2], sizes[3]
    if above >= len(grid.first):
        raise InputError(f"{grid.source} has no rows of values. Check the sizes on its line 2.")
    sheet = {cells[0]: cells[start:] for cells in grid.preview[:above]}
    body = replace(grid, first=grid.first[above:], annotation=tuple(grid.header[1:start]))
    return body, pd.DataFrame(sheet, index=grid.header[start:]) if sheet else None


def check_gct_size(grid: Grid, rows: int) -> None:
    if len(sizes := _gct_sizes(grid)) > 1:
        described = sizes[2] if sizes[2:] else "description" in map(str.casefold, grid.header)
        compare_size(grid.source, sizes[0], rows, "rows")
        compare_size(grid.source, sizes[1], len(grid.header) - 1 - described, "samples")


def _gct_sizes(grid: Grid) -> list[int]:
    if len(grid.preamble) != 2 or grid.preamble[0][0] not in ("#1.2", "#1.3"):
        return []
    return [int(word) for word in " ".join(grid.preamble[1]).split() if word.isdecimal()]


def compare_size(source: str, stated: int | None, found: int, what: str) -> None:
    if stated not in (None, found):
        notify(
            f"{source} says that it has {stated:,} {what}, but it has {found:,}. "
            "Unless it was edited on purpose, download or export it again."
        )
