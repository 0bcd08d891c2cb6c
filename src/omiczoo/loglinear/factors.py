"""A table's factors and levels, by which its cells are named and found."""

import itertools
import json
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Int

from omiczoo.io.checks import notify
from omiczoo.io.data import Table
from omiczoo.loglinear.zeros import Zeros
from omiczoo.models.loglinear.rows import MISSING, Codes, Rows, Term, Zero
from omiczoo.validation.errors import InputError, listing


class Patients(NamedTuple):
    """The rows of a MAF file's table, one by one, with what its cells do not hold."""

    genes: list[str]
    libraries: Int[np.ndarray, " patient"]
    codes: Codes
    others: Int[np.ndarray, " patient"]  # mutated genes that are not in the table
    classes: pd.DataFrame  # patients by genes, as `io.tables.variants` numbers them


@dataclass(frozen=True)
class Factors:
    """What the tables of all libraries share. Without `by` there is one library."""

    levels: dict[str, list[str]]  # by factor
    by: str | None
    libraries: list[str]
    # Factors that were set aside, each with its one level, or none if it is always missing.
    constant: dict[str, list[str]] = field(default_factory=dict, kw_only=True)
    source: str = field(default="the fitted table", kw_only=True)
    patients: Patients | None = field(default=None, kw_only=True)  # only until it is fitted

    @property
    def factors(self) -> list[str]:
        return list(self.levels)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.levels.values()))

    def rows(self, library: int) -> Rows:
        """One library's occupied cells."""
        raise NotImplementedError

    def names(self, term: Term) -> tuple[str, ...]:
        factors = self.factors
        return tuple(factors[index] for index in sorted(term))

    def label(self, term: Term) -> str:
        return ":".join(self.names(term))

    def coded(self, zeros: Zeros) -> list[Zero]:
        """Structural zeros by the positions of their factors and levels."""
        known = self.levels | self.constant
        for factor, level in itertools.chain(*zeros):
            if level not in known.get(factor, ()):
                choice = f"levels {listing(known[factor], 25)}" if factor in known else None
                raise InputError(
                    f"A structural zero has {factor}={level}, which is not in {self.source}. "
                    f"Choose from the {choice or f'factors {listing(self.levels, 25)}'}."
                )
        return [
            {
                self.factors.index(f): self.levels[f].index(level)
                for f, level in zero
                if f in self.levels
            }
            for zero in zeros
        ]

    def decode(self, libraries: np.ndarray, codes: Codes) -> pd.DataFrame:
        """The levels of some cells, with a categorical column for each factor."""
        columns = {self.by: _categorical(libraries, self.libraries)} if self.by else {}
        columns |= zip(self.levels, map(_categorical, codes, self.levels.values()), strict=True)
        return pd.DataFrame(columns)

    def table(self, libraries: np.ndarray, codes: Codes, counts: np.ndarray) -> Table:
        """Simulated cells, with all the columns of the table that was fitted."""
        aside = {
            name: _categorical(np.full(len(counts), len(levels) - 1), levels)
            for name, levels in self.constant.items()
        }
        cells = pd.concat(
            [self.decode(libraries, codes), pd.DataFrame(aside | {"count": counts})], axis=1
        )
        return Table(cells, source="the simulated table")

    def encode(self, table: Table, zeros: Zeros) -> tuple[Int[np.ndarray, " row"], Codes]:
        """The library and the levels of each row of `table`, matched by name."""
        known = self.levels | ({self.by: self.libraries} if self.by else {})
        if set(table.factors) - set(self.constant) != set(known):
            raise InputError(
                f"{table.source} has the factors {listing(table.factors, 25)}, but the fit has "
                f"{listing(known, 25)}. Give a table with the same columns."
            )
        codes = np.array(
            [_codes(table, name, levels) for name, levels in self.levels.items()], np.int16
        )
        libraries = (
            _codes(table, self.by, self.libraries) if self.by else np.zeros(codes.shape[1], int)
        )
        if (libraries == MISSING).any():
            raise InputError(
                f"{table.source} has rows in which {self.by!r} is missing, so they belong to no "
                "library. Fill it in, or remove them."
            )
        aside = (name for name in table.factors if name in self.constant)
        if varying := [n for n in aside if set(table.cells[n].dropna()) - set(self.constant[n])]:
            notify(
                f"{table.source} has new levels of {listing(varying)}, which the fit set aside as "
                "constant. The probabilities are those of the other factors."
            )
        counts = table.cells["count"].to_numpy()
        for zero in self.coded(zeros):
            inside = np.all([codes[factor] == level for factor, level in zero.items()], axis=0)
            if (clashes := np.flatnonzero(inside & (counts > 0))).size:
                cell = self.decode(libraries, codes).iloc[clashes[0]][self.factors].dropna()
                raise InputError(
                    f"{table.source} has a count of {counts[clashes[0]]:,} at "
                    f"{', '.join(f'{name}={level}' for name, level in cell.items())}, which is a "
                    "structural zero. Correct the count, or the structural zeros."
                )
        return libraries, codes

    def dataset(self, **variables: tuple[tuple[str, ...], np.ndarray]) -> xr.Dataset:
        """Label arrays that have a `library` axis, and drop that axis if there is no `by`."""
        group = xr.Dataset(variables, {"library": self.libraries})
        return group if self.by else group.isel(library=0, drop=True)

    def _constants(self, **more: Any) -> xr.Dataset:
        variables = {
            "levels": ("factor", list(self.shape)),
            "level_name": ("level", list(itertools.chain(*self.levels.values()))),
        }
        notes = {"by": self.by or ""} | (
            {"constant": json.dumps(self.constant)} if self.constant else {}
        )
        return xr.Dataset(variables | more, {"factor": self.factors}, notes)

    @staticmethod
    def _stored(constants: xr.Dataset, labelled: xr.Dataset) -> dict[str, Any]:
        """The fields that `_constants` saved. `labelled` is any group with the libraries' names."""
        names = iter(constants["level_name"].values.tolist())
        sizes = zip(constants["factor"].values.tolist(), constants["levels"].values, strict=True)
        by = constants.attrs["by"] or None
        return {
            "levels": {factor: list(itertools.islice(names, size)) for factor, size in sizes},
            "by": by,
            "libraries": labelled["library"].values.tolist() if by else [""],
            "constant": json.loads(constants.attrs.get("constant", "{}")),
        }


def _categorical(codes: np.ndarray, levels: list[str]) -> "pd.Categorical[str]":
    return pd.Categorical.from_codes(codes, pd.Index(levels))


def _codes(table: Table, name: str, levels: list[str]) -> np.ndarray:
    column = table.cells[name].cat
    codes = np.append(pd.Index(levels).get_indexer(column.categories), MISSING)[column.codes]
    if (unseen := (codes < 0) & (column.codes >= 0)).any():
        raise InputError(
            f"{table.source}, column {name!r}: the fit has never seen the level "
            f"{listing(table.cells[name][unseen].unique())}. Use {listing(levels, 25)}, or fit "
            "again with the new level in a row with a count of 0."
        )
    return codes


def many(cells: int) -> str:
    return f"{cells:,}" if cells < 10**15 else f"over 10^{int(math.log10(cells))}"
