"""GEO's series matrices and SOFT files, which describe their samples above the values."""

import csv
import re
from collections import Counter
from dataclasses import replace
from itertools import chain, takewhile

import pandas as pd

from omiczoo.io.formats.base import MATRIX, Format, Grid, Lines
from omiczoo.validation.errors import InputError, listing

_DESCRIPTION = re.compile(r"!Sample_(title|source|characteristics)(?:_name)?(?:_ch1|(_ch\d))?")


def _describe(grid: Grid) -> Grid:
    """A sheet from a series' titles, sources and characteristics, or from a data set's subsets."""
    columns: dict[str, dict[str, str]] = {}
    seen: Counter[tuple[str, str]] = Counter()
    for sample, name, value in [*_characteristics(grid), *_subsets(grid)]:
        seen[sample, name] += 1
        heading = name if seen[sample, name] == 1 else f"{name}_{seen[sample, name]}"
        columns.setdefault(heading, {})[sample] = value
    described = {sample for sample, _ in seen}
    samples = [name for name in grid.header[1:] if name in described or name.startswith("GSM")]
    sheet = pd.DataFrame(columns, index=samples) if columns else None
    return replace(grid, sheet=sheet, size=(_stated_rows(grid), None))


def _sheet(lines: Lines, source: str) -> pd.DataFrame:
    """A sequencing series has no values, only this. Its counts may use any of these names."""
    texts = [line for _, line in takewhile(lambda x: "table_begin" not in x[1], lines)]
    texts = [line for line in texts if line.lstrip('"').startswith("!Sample_")]
    delimiter = max("\t;,", key=lambda mark: sum(mark in line[:40] for line in texts))
    rows = [[cell.strip() for cell in row] for row in csv.reader(texts, delimiter=delimiter)]
    facts = {row[0]: row[1:] for row in rows[::-1]}
    if not (samples := list(filter(None, facts.get("!Sample_geo_accession", ())))):
        raise InputError(f"{source} has no line !Sample_geo_accession. Download it again.")
    grid = Grid(source, delimiter, rows, ["ID_REF", *samples], [], lambda _: None)
    sheet = _describe(grid).sheet
    sheet = pd.DataFrame(index=samples) if sheet is None else sheet
    if len(described := facts.get("!Sample_description", ())) >= len(samples):
        sheet = sheet.assign(description=sheet.get("description", described[: len(samples)]))
    return sheet.rename_axis("sample")


def _stated_rows(grid: Grid) -> int | None:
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


def _soft_family(lines: Lines, source: str) -> Lines:
    """Join the samples' own tables as the series matrix of the same data has them."""
    facts: dict[str, dict[tuple[str, int], str]] = {}
    values: dict[str, dict[str, str]] = {}
    sample, at = "", None
    for number, line in lines:
        key, _, text = (part.strip() for part in line.partition("="))
        if line.startswith("^"):
            sample, at = text if key == "^SAMPLE" else "", None
        elif sample and line.startswith("!Sample_"):
            own = facts.setdefault(sample, {})
            own[key, sum(key == other for other, _ in own)] = text.replace("\t", " ")
        elif sample and not line.startswith(("!", "#")):
            cells = line.split("\t")
            if at is None and "VALUE" not in cells:
                raise InputError(f"{source}, line {number}: {sample} has no VALUE. Remove it.")
            if at is None:
                at = cells.index("VALUE")
            else:
                values.setdefault(sample, {})[cells[0]] = "".join(cells[at : at + 1])
    if not values:
        raise InputError(
            f"{source} describes samples but has no values. For sequencing, GEO keeps the counts "
            "among the series' supplementary files."
        )
    platforms = {facts.get(name, {}).get(("!Sample_platform_id", 0)) for name in values}
    if len(platforms) > 1:
        raise InputError(
            f"{source} has samples of the platforms {listing(sorted(map(str, platforms)))}, whose "
            "probes differ. Use the series matrix of one platform."
        )
    for fact in dict.fromkeys(chain.from_iterable(facts.values())):
        yield 0, "\t".join([fact[0], *(facts.get(name, {}).get(fact, "") for name in values)])
    yield 0, "\t".join(["ID_REF", *values])
    for row, probe in enumerate(dict.fromkeys(chain.from_iterable(values.values())), 1):
        yield row, "\t".join([probe, *(column.get(probe, "") for column in values.values())])


FORMATS = (
    Format(
        "GEO SOFT data set",
        MATRIX,
        opening=r"(\^DATABASE.*\n(!.*\n)*)?\^DATASET",
        data=(r"(GSM\d+)",),
        remarks=(
            "!Database_",
            "!dataset_",
            "!subset_",
            "!Annotation_",
            "^DATABASE",
            "^DATASET",
            "^SUBSET",
            "^Annotation",
        ),
        describe=_describe,
    ),
    Format(
        "GEO SOFT family",
        MATRIX,
        opening=r"\^(DATABASE|SERIES|PLATFORM|SAMPLE)\b",
        rewrite=_soft_family,
        describe=_describe,
    ),
    Format(
        "GEO series matrix",
        MATRIX,
        opening=r"(.*\n)*!(Series|Sample)_",
        remarks=("!Series_", "!Sample_", "!series_matrix_"),
        sheet=_sheet,
        remedy="For sequencing, GEO keeps the counts among the series' supplementary "
        "files. Give those, and this file with --samples (samples= in Python).",
        describe=_describe,
    ),
)
