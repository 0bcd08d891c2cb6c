"""The labelled data that models take: a matrix with its sample sheet, or a contingency table."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from omiczoo.io.cells import column_key, find_column, label
from omiczoo.io.checks import doubt_levels
from omiczoo.io.screened import Screened
from omiczoo.validation.errors import InputError, listing


@dataclass(frozen=True, eq=False)
class Matrix:
    """Genes or loci in rows and samples in columns, under the user's own names.

    `values` holds floats, with NaN for a missing value. `samples` is the sample sheet: text,
    indexed by sample name, in the sheet's own order, with exactly the samples of `values`.
    `control` and `totals` have the rows and columns of `values`. `annotation` has the rows of
    `values`, and the file's columns that are not samples, such as `chrom`, `start`, `end` and
    `length`. `source` names the data in messages.
    """

    values: pd.DataFrame
    samples: pd.DataFrame | None = None
    control: pd.DataFrame | None = field(default=None, kw_only=True)
    totals: pd.DataFrame | None = field(default=None, kw_only=True)
    annotation: pd.DataFrame | None = field(default=None, kw_only=True)
    _screened: Screened | None = field(default=None, kw_only=True, repr=False)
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
        doubt_levels(column.unique(), f"The sample sheet's column {heading!r}")
        return column

    def has_factor(self, name: str) -> bool:
        return self.samples is not None and find_column(self.samples.columns, name) is not None


@dataclass(frozen=True, eq=False)
class Table:
    """A contingency table, as its listed cells.

    `cells` has a categorical column of text for each factor and a whole-number `count` column,
    with one row for each combination. The categories are the levels, in order. A cell that is
    not listed is zero.
    """

    cells: pd.DataFrame
    source: str = field(default="the table", kw_only=True)

    @property
    def factors(self) -> Sequence[str]:
        return [name for name in self.cells.columns if name != "count"]

    @property
    def total(self) -> int:
        return int(np.sum(self.cells["count"]))
