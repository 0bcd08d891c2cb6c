"""What GEO's files say about their samples, above the values."""

import re
from collections import Counter

import pandas as pd

from omiczoo.io.grid import Grid

_DESCRIPTION = re.compile(r"!Sample_(title|source|characteristics)(?:_name)?(?:_ch1|(_ch\d))?")


def geo_sheet(grid: Grid, samples: list[str]) -> pd.DataFrame | None:
    """A sheet from a series' titles, sources and characteristics, or from a data set's subsets."""
    columns: dict[str, dict[str, str]] = {}
    seen: Counter[tuple[str, str]] = Counter()
    for sample, name, value in [*_characteristics(grid), *_subsets(grid)]:
        seen[sample, name] += 1
        heading = name if seen[sample, name] == 1 else f"{name}_{seen[sample, name]}"
        columns.setdefault(heading, {})[sample] = value
    return pd.DataFrame(columns, index=samples) if columns else None


def stated_rows(grid: Grid) -> int | None:
    counts = [
        cells[0] for key, *cells in grid.preamble if key == "!Sample_data_row_count" and cells
    ]
    return int(counts[0]) if counts and counts[0].isdecimal() else None


def _characteristics(grid: Grid) -> list[tuple[str, str, str]]:
    found = []
    for key, *cells in grid.preamble:
        if match := _DESCRIPTION.fullmatch(key):
            kind, channel = match.groups("")
            for sample, cell in zip(grid.header[1:], cells, strict=False):
                tagged = kind == "characteristics" and ":" in cell
                name, value = cell.split(":", 1) if tagged else (kind, cell)
                if cell:
                    found.append((sample, name.strip() + channel, value.strip()))
    return found


def _subsets(grid: Grid) -> list[tuple[str, str, str]]:
    subsets: list[dict[str, str]] = []
    for row in grid.preamble:
        key, _, value = (part.strip() for part in ",".join(filter(None, row)).partition("="))
        if key == "^SUBSET":
            subsets.append({})
        elif subsets and key.startswith("!subset_"):
            subsets[-1][key.removeprefix("!subset_")] = value
    return [
        (sample.strip(), subset.get("type", "subset"), subset.get("description", ""))
        for subset in subsets
        for sample in subset.get("sample_id", "").split(",")
    ]
