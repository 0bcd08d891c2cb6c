"""Rows and columns of a matrix that sum it up or describe it, and are not data."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from omiczoo.io.cells import column_key, label
from omiczoo.io.checks import notify
from omiczoo.io.formats import FORMATS
from omiczoo.io.formats.base import SAMPLE, Loaded
from omiczoo.validation.errors import listing

TALLIES = tuple(name for form in FORMATS for name in form.tallies)
_SUM = re.compile(r"(grand|row|col|column)?(total|sum)s?|total(counts?|reads)")
_MEAN = re.compile(r"(row|col|column)?(mean|average|avg)s?")
# Margins stand among the first or the last few rows.
_EDGE = 6
_MARKS = {column_key(name) for form in FORMATS for name in form.marks}


def is_total(name: str) -> bool:
    return bool(_SUM.fullmatch(column_key(name)))


def without_margins(loaded: Loaded, listed: Collection[str], source: str) -> Loaded:
    """`listed` are the samples of the sheet, which stay whatever their names."""
    return _without_summary_columns(_without_summary_rows(loaded, listed, source), listed, source)


def _without_summary_rows(loaded: Loaded, listed: Collection[str], source: str) -> Loaded:
    values, ids = loaded.values, loaded.values.index
    dropped = np.array(ids.isin([*TALLIES, "EWEIGHT", "EORDER"]))
    if len(ids) > 2:
        for at in sorted({*range(len(ids))[:_EDGE], *range(len(ids))[-_EDGE:]}):
            last = at == len(ids) - 1 and is_total(ids[at])
            if ids[at] not in listed and (last or _is_margin(values.to_numpy(), at, ids)):
                dropped[at] = True
        if ids[0].casefold() == "time":  # as Mfuzz has it
            dropped[0] = True
            if loaded.sheet is None:
                loaded = loaded._replace(sheet=values.iloc[0].map(label).to_frame("time"))
    if dropped.any() and not dropped.all():
        # In a file of one sample, the tallies are part of the format.
        single = loaded.format is not None and loaded.format.holds == SAMPLE
        if len(told := ids[dropped].difference(TALLIES if single else (), sort=False)):
            notify(
                f"{source}: the rows {listing(told)} sum up or describe the samples, and were left "
                "out. If they are genes, rename them."
            )
        loaded = loaded.rows(~dropped)
    marks = loaded.annotation.loc[:, [column_key(name) in _MARKS for name in loaded.annotation]]
    if marks.size and (decoys := (marks == "+").any(axis=1).to_numpy()).any():
        notify(
            f"{source}: {decoys.sum():,} rows that are marked in {listing(marks)} were left out. "
            "To keep them, remove the marks."
        )
        loaded = loaded.rows(~decoys)
    return loaded


def _without_summary_columns(loaded: Loaded, listed: Collection[str], source: str) -> Loaded:
    values, names = loaded.values, loaded.values.columns
    named = [i for i, name in enumerate(names) if name not in listed and _names_margin(name)]
    margins = [i for i in named if _is_margin(values.to_numpy().T, i, names)]
    if not listed and (others := [names[i] for i in named if i not in margins]):
        notify(
            f"{source}: {listing(others)} is not the sum or the mean of the other columns, so it "
            "was taken as a sample. If it is not one, name it in --annotation (annotation=)."
        )
    if not margins:
        return loaded
    notify(
        f"{source}: the columns {listing(names[margins])} sum up the others, and were left out. "
        "If they are samples, list them in a sample sheet."
    )
    annotation = pd.concat([loaded.annotation, values.iloc[:, margins]], axis=1)
    sheet = None if loaded.sheet is None else loaded.sheet.drop(names[margins], errors="ignore")
    return loaded._replace(
        values=values.drop(columns=names[margins]), annotation=annotation, sheet=sheet
    )


def _names_margin(name: str) -> bool:
    return is_total(name) or bool(_MEAN.fullmatch(column_key(name)))


def _is_margin(values: np.ndarray, at: int, names: pd.Index) -> bool:
    """Is this row named as a margin, and, but for rounding, the sum or the mean of the rest?"""
    if not _names_margin(names[at]):
        return False
    rest = values[[not _names_margin(name) for name in names]]
    if len(rest) < 2:
        return False
    expected = np.nansum(rest, axis=0)
    if not is_total(names[at]):
        expected /= np.maximum((~np.isnan(rest)).sum(axis=0), 1)
    error = np.abs(np.nan_to_num(values[at]) - expected)
    return bool(error.mean() <= 0.02 * np.abs(expected).mean() + 0.005)
