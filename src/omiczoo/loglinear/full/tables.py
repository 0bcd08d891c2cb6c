"""Labelled contingency tables as the arrays that the kernels take, and back."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Int

from omiczoo.loglinear.factors import Factors
from omiczoo.loglinear.settings import LogLinearSettings
from omiczoo.models.loglinear.full.design import Design, Terms
from omiczoo.models.loglinear.full.hierarchy import members
from omiczoo.models.loglinear.rows import Codes, Rows, Term
from omiczoo.results.labelled import Groups

_LABELLED_CELLS = 4096  # above this, ArviZ sees numbered cells


@dataclass(frozen=True)
class FullTables(Factors):
    """One full table for each library, all over the same cells."""

    counts: Int[np.ndarray, "library cell"]
    possible: Bool[np.ndarray, " cell"]

    @cached_property
    def design(self) -> Design:
        return Design(self.shape)

    def terms(self, settings: LogLinearSettings) -> Terms:
        return Terms(self.design, settings._order(self))

    def term(self, code: int) -> Term:
        return tuple(members(int(code), len(self.levels)))

    def name(self, code: int) -> str:
        return self.label(self.term(code))

    def contrast_names(self, columns: Int[np.ndarray, " column"]) -> list[str]:
        """The term, followed by each factor's polynomial degree if it has several coefficients."""
        names = [self.name(code) for code in self.design.codes[columns]]
        if self.design.binary:
            return names
        degrees = self.codes(columns).T
        several = (degrees > 0) @ (np.array(self.shape) > 2)
        return [
            f"{name}[{','.join(map(str, row[row > 0]))}]" if wide else name
            for name, row, wide in zip(names, degrees, several, strict=True)
        ]

    def codes(self, cells: np.ndarray) -> Codes:
        codes = np.empty((len(self.levels), len(cells)), np.int16)
        for factor, size in reversed(list(enumerate(self.shape))):
            cells, codes[factor] = np.divmod(cells, size)
        return codes

    def rows(self, library: int) -> Rows:
        cells = np.flatnonzero(self.counts[library])
        return Rows(self.codes(cells), self.counts[library, cells], self.shape)

    def frame(self, libraries: np.ndarray, cells: np.ndarray) -> pd.DataFrame:
        return self.decode(libraries, self.codes(cells))

    def dataset(self, **variables: tuple[tuple[str, ...], np.ndarray]) -> xr.Dataset:
        group = super().dataset(**variables)
        return group.assign_coords(cell=self._cell_labels()) if "cell" in group.dims else group

    def _cell_labels(self) -> list[str] | np.ndarray:
        if self.design.cells > _LABELLED_CELLS:
            return np.arange(self.design.cells)
        return [",".join(cell) for cell in itertools.product(*self.levels.values())]

    def to_groups(self) -> dict[str, xr.Dataset]:
        return {
            "observed_data": self.dataset(counts=(("library", "cell"), self.counts)),
            "constant_data": self._constants(possible=("cell", self.possible)),
        }

    @classmethod
    def from_groups(cls, groups: Groups) -> Self:
        observed, constants = groups["observed_data"], groups["constant_data"]
        counts, possible = np.atleast_2d(observed["counts"].values), constants["possible"].values
        return cls(**cls._stored(constants, observed), counts=counts, possible=possible)
