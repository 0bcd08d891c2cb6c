"""The labelled data that models take: a matrix with its sample sheet, or a contingency table."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from omiczoo.io.cells import (
    DISAGREEING,
    column_key,
    find_column,
    is_numeric,
    is_plain_number,
    is_unrecorded,
    label,
)
from omiczoo.io.checks import doubt_levels, notify
from omiczoo.io.screened import Screened
from omiczoo.validation.errors import InputError, listing

SCALES = ("auto", "counts", "linear", "intensity", "log")
_SYMBOLS = (
    "symbol",
    "gene_symbol",
    "gene_symbols",
    "gene_name",
    "gene_names",
    "hgnc_symbol",
    "mgi_symbol",
    "external_gene_name",
    "feature_name",
)
# A number, perhaps with a unit: 30, 2h, day 7.
_MEASURE = re.compile(r"(?i)(t|d|day|week|hour)?[ _+-]?\d+([.,]\d+)? ?[a-zµ%]*")


@dataclass(frozen=True, eq=False)
class Matrix:
    """Genes or loci in rows and samples in columns, under the user's own names.

    `values` holds floats, with NaN for a missing value. `samples` is the sample sheet: text,
    indexed by sample name, in the sheet's own order, with exactly the samples of `values`.
    `control` and `totals` have the rows and columns of `values`. `annotation` has the rows of
    `values`, and the file's columns that are not samples, such as `chrom`, `start`, `end` and
    `length`; those of numbers hold floats. `scale` says what the values are: "counts", "linear",
    "intensity", "log", or "auto" to have it judged. `library_sizes` are those that came with
    counts, by sample, such as a DGEList's. `source` names the data in messages.
    """

    values: pd.DataFrame
    samples: pd.DataFrame | None = None
    control: pd.DataFrame | None = field(default=None, kw_only=True)
    totals: pd.DataFrame | None = field(default=None, kw_only=True)
    annotation: pd.DataFrame | None = field(default=None, kw_only=True)
    scale: str = field(default="auto", kw_only=True)
    library_sizes: pd.Series | None = field(default=None, kw_only=True)
    _screened: Screened | None = field(default=None, kw_only=True, repr=False)
    # Whether every replicate was a copy, and has been left out.
    _copied_replicates: bool = field(default=False, kw_only=True, repr=False)
    source: str = field(default="the data", kw_only=True)

    def factor(self, name: str) -> pd.Series:
        """Return a column of the sample sheet, in the sheet's order. Letter case is ignored."""
        if self.samples is None:
            raise InputError(
                f"The column {name!r} is needed, but there is no sample sheet. "
                "Give one with --samples (samples= in Python)."
            )
        heading = find_column(self.samples.columns, name)
        if heading is None and column_key(name) == "sample":
            return self.samples.index.to_series(name="sample")
        if heading is None:
            have = listing(["sample", *self.samples.columns], 20)
            raise InputError(f"The sample sheet has no column {name!r}. Choose from {have}.")
        column = self.samples[heading].map(label)
        if (empty := column.str.strip() == "").any():
            raise InputError(
                f"The sample sheet's column {heading!r} is empty for "
                f"{listing(column.index[empty])}. Fill in a value for every sample."
            )
        _check_levels(column, f"The sample sheet's column {heading!r}")
        return column

    def _subset(self, rows: Any, samples: Any) -> "Matrix":
        """Each selects as `loc` does."""
        values, parts = self.values.loc[rows, samples], dict[str, Any]()
        for name in ("control", "totals"):
            if (part := getattr(self, name)) is not None:
                parts[name] = part.loc[values.index, values.columns]
        if self.annotation is not None:
            parts["annotation"] = self.annotation.loc[values.index]
        if self.library_sizes is not None:
            parts["library_sizes"] = self.library_sizes[values.columns]
        if self.samples is not None:
            parts["samples"] = self.samples[self.samples.index.isin(values.columns)]
        return replace(self, values=values, **parts)

    @property
    def _symbols(self) -> pd.Series | None:
        """The genes' symbols, if the annotation has any that are not just the ids."""
        if self.annotation is None or not (name := find_column(self.annotation.columns, *_SYMBOLS)):
            return None
        symbols = self.annotation[name].map(label).rename("symbol")
        return None if ((symbols == symbols.index) | (symbols == "")).all() else symbols

    def has_factor(self, name: str) -> bool:
        return self.samples is not None and find_column(self.samples.columns, name) is not None


def _check_levels(column: pd.Series, place: str) -> None:
    if (split := column.str.contains(DISAGREEING, regex=False)).any():
        raise InputError(
            f"{place} differs between the rows of repeated sample names: "
            f"{listing(column.index[split])}. The rows of one sample, such as its lanes, must "
            "agree in the columns that are used. Correct them."
        )
    unrecorded = column.map(is_unrecorded).astype(bool)
    measured = [bool(_MEASURE.fullmatch(cell)) for cell in column[~unrecorded]]
    faulty = unrecorded & (column.str.startswith("#") | (len(measured) > 1 and all(measured)))
    if faulty.any():
        raise InputError(
            f"{place} has {listing(column[faulty].unique())} for {listing(column.index[faulty])}, "
            "which would become a condition of its own. Fill in the value, or a name such as "
            "'control' if it is one, or remove the row and use --listed-only."
        )
    levels = column.unique()
    doubt_levels(levels, place)
    numbers = [level for level in levels if is_plain_number(level)]
    if len(set(map(float, numbers))) < len(numbers):
        notify(f"{place} spells a number in two ways, which count as different levels. Use one.")
    odd = [level for level in levels if not _MEASURE.fullmatch(level)]
    if len(odd) == 1 < len(levels) - 1 and is_numeric(odd[0]) and not is_plain_number(odd[0]):
        notify(
            f"{place} has {odd[0]!r} among numbers, which counts as a level of its own. If it "
            "marks a missing value, fill it in, or remove the row and use --listed-only."
        )


class Tumours(NamedTuple):
    """What a MAF file says of each patient. The frames are indexed by patient."""

    rows: pd.DataFrame  # the table's factors
    others: np.ndarray  # mutated genes that are not in the table
    classes: pd.DataFrame  # of the mutation in each gene, by its position in `variants.CLASSES`


@dataclass(frozen=True, eq=False)
class Table:
    """A contingency table, as its listed cells.

    `cells` has a categorical column of text for each factor and a whole-number `count` column,
    with one row for each combination. The categories are the levels, in order. A cell that is
    not listed is zero. A level that was not recorded is NaN.
    """

    cells: pd.DataFrame
    source: str = field(default="the table", kw_only=True)
    _tumours: Tumours | None = field(default=None, kw_only=True, repr=False)

    @property
    def factors(self) -> Sequence[str]:
        return [name for name in self.cells.columns if name != "count"]

    @property
    def total(self) -> int:
        return int(np.sum(self.cells["count"]))
