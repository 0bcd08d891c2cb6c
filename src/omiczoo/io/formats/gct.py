"""GCT: a version, the size, and in 1.3 the annotation of the rows and of the samples."""

from dataclasses import replace

import pandas as pd

from omiczoo.io.formats.base import MATRIX, Format, Grid
from omiczoo.validation.errors import InputError


def _describe(grid: Grid) -> Grid:
    words = " ".join(grid.preamble[1]).split() if len(grid.preamble) == 2 else []
    sizes = [int(word) for word in words if word.isdecimal()]
    if len(sizes) < 2:
        return grid
    if len(sizes) < 4:
        described = tuple(name for name in grid.header[1:] if name.casefold() == "description")
        return replace(grid, annotation=described[:1], size=(sizes[0], sizes[1]))
    start, above = 1 + sizes[2], sizes[3]
    if above >= len(grid.first):
        raise InputError(f"{grid.source} has no rows of values. Check the sizes on its line 2.")
    sheet = {cells[0]: cells[start:] for cells in grid.preview[:above]}
    return replace(
        grid,
        first=grid.first[above:],
        annotation=tuple(grid.header[1:start]),
        sheet=pd.DataFrame(sheet, index=grid.header[start:]) if sheet else None,
        size=(sizes[0], sizes[1]),
    )


GCT = Format("GCT", MATRIX, opening=r"#1\.[23]\s", above=2, describe=_describe)
