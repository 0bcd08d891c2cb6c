"""Labelled contingency tables as the dense arrays that the kernels take, and back."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Int

from omiczoo.io.data import Table
from omiczoo.models.loglinear.design import Design
from omiczoo.models.loglinear.hierarchy import members
from omiczoo.validation.errors import InputError, listing

_LABELLED_CELLS = 4096  # above this, ArviZ sees numbered cells


@dataclass(frozen=True)
class Tables:
    """One table for each library, all over the same cells. Without `by` there is one library."""

    levels: dict[str, list[str]]  # by factor
    by: str | None
    libraries: list[str]
    counts: Int[np.ndarray, "library cell"]
    possible: Bool[np.ndarray, " cell"]
    source: str = "the fitted table"

    @property
    def factors(self) -> list[str]:
        return list(self.levels)

    @cached_property
    def design(self) -> Design:
        return Design(tuple(map(len, self.levels.values())))

    def name(self, code: int) -> str:
        return ":".join(self.members(code))

    def members(self, code: int) -> tuple[str, ...]:
        factors = self.factors
        return tuple(factors[index] for index in members(int(code), len(factors)))

    def contrast_names(self, columns: Int[np.ndarray, " column"]) -> list[str]:
        """The term, followed by each factor's polynomial degree if it has several coefficients."""
        names = [self.name(code) for code in self.design.codes[columns]]
        if self.design.binary:
            return names
        degrees = np.transpose(np.unravel_index(columns, self.design.levels))
        several = (degrees > 0) @ (np.array(self.design.levels) > 2)
        return [
            f"{name}[{','.join(map(str, row[row > 0]))}]" if wide else name
            for name, row, wide in zip(names, degrees, several, strict=True)
        ]

    def describe(self, cell: int) -> str:
        position = np.unravel_index(cell, self.design.levels)
        pairs = zip(self.levels.items(), position, strict=True)
        return ", ".join(f"{factor}={levels[index]}" for (factor, levels), index in pairs)

    def frame(self, libraries: np.ndarray, cells: np.ndarray) -> pd.DataFrame:
        """The levels of the given cells, with a categorical column for each factor."""
        columns = {self.by: _categorical(libraries, self.libraries)} if self.by else {}
        stride = self.design.cells
        for factor, levels in self.levels.items():
            stride //= len(levels)
            columns[factor] = _categorical(cells // stride % len(levels), levels)
        return pd.DataFrame(columns)

    def locate(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        """The library and the cell of each row of `table`, matched by name."""
        known = self.levels | ({self.by: self.libraries} if self.by else {})
        if set(table.factors) != set(known):
            raise InputError(
                f"{table.source} has the factors {listing(table.factors, 25)}, but the fit has "
                f"{listing(known, 25)}. Give a table with the same columns."
            )
        codes = {name: _codes(table, name, levels) for name, levels in known.items()}
        cells = np.ravel_multi_index([codes[name] for name in self.levels], self.design.levels)
        counts = table.cells["count"].to_numpy()
        if (clashes := np.flatnonzero((counts > 0) & ~self.possible[cells])).size:
            raise InputError(
                f"{table.source} has a count of {counts[clashes[0]]:,} at "
                f"{self.describe(cells[clashes[0]])}, which is a structural zero. Correct the "
                "count, or the structural zeros."
            )
        return codes[self.by] if self.by else np.zeros_like(cells), cells

    def dataset(self, **variables: tuple[tuple[str, ...], np.ndarray]) -> xr.Dataset:
        """Label arrays that have a `library` axis, and drop that axis if there is no `by`."""
        group = xr.Dataset(variables, {"library": self.libraries})
        if "cell" in group.dims:
            group = group.assign_coords(cell=self._cell_labels())
        return group if self.by else group.isel(library=0, drop=True)

    def _cell_labels(self) -> list[str] | np.ndarray:
        if self.design.cells > _LABELLED_CELLS:
            return np.arange(self.design.cells)
        return [",".join(cell) for cell in itertools.product(*self.levels.values())]

    def to_groups(self) -> dict[str, xr.Dataset]:
        constants = {
            "levels": ("factor", list(self.design.levels)),
            "level_name": ("level", list(itertools.chain(*self.levels.values()))),
            "possible": ("cell", self.possible),
        }
        return {
            "observed_data": self.dataset(counts=(("library", "cell"), self.counts)),
            "constant_data": xr.Dataset(constants, {"factor": self.factors}, {"by": self.by or ""}),
        }

    @classmethod
    def from_groups(cls, observed: xr.Dataset, constants: xr.Dataset) -> Self:
        names = iter(constants["level_name"].values.tolist())
        sizes = zip(constants["factor"].values.tolist(), constants["levels"].values, strict=True)
        by = constants.attrs["by"] or None
        return cls(
            {factor: list(itertools.islice(names, size)) for factor, size in sizes},
            by,
            observed["library"].values.tolist() if by else [""],
            np.atleast_2d(observed["counts"].values),
            constants["possible"].values,
        )


def _categorical(codes: np.ndarray, levels: list[str]) -> "pd.Categorical[str]":
    return pd.Categorical.from_codes(codes, pd.Index(levels))


def _codes(table: Table, name: str, levels: list[str]) -> np.ndarray:
    column = table.cells[name].cat
    codes = pd.Index(levels).get_indexer(column.categories)[column.codes]
    if (codes < 0).any():
        raise InputError(
            f"{table.source}, column {name!r}: the fit has never seen the level "
            f"{listing(table.cells[name][codes < 0].unique())}. Use {listing(levels, 25)}, or fit "
            "again with the new level in a row with a count of 0."
        )
    return codes
