"""A wide table as its observed cells, and its place in a saved fit."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr
from jaxtyping import Int

from omiczoo.loglinear.factors import Factors
from omiczoo.models.loglinear.rows import Codes, Rows
from omiczoo.results.labelled import Groups


@dataclass(frozen=True)
class WideTables(Factors):
    """Only the cells that were observed, in which a factor may be missing."""

    owners: Int[np.ndarray, " cell"]  # each cell's library
    codes: Codes
    counts: Int[np.ndarray, " cell"]

    def rows(self, library: int) -> Rows:
        return Rows(self.codes, self.counts, self.shape).take(self.owners == library)

    def to_groups(self) -> dict[str, xr.Dataset]:
        constants = self._constants(
            code=(("factor", "cell"), self.codes), owner=("cell", self.owners)
        )
        return {
            "observed_data": self.by_cell(counts=self.counts),
            "constant_data": constants.assign_coords(
                {"library": self.libraries} if self.by else {}
            ),
        }

    def by_cell(self, **values: np.ndarray) -> xr.Dataset:
        variables = {name: ("cell", each) for name, each in values.items()}
        return xr.Dataset(variables, {"cell": np.arange(len(self.counts))})

    @classmethod
    def from_groups(cls, groups: Groups) -> Self:
        constants = groups["constant_data"]
        return cls(
            **cls._stored(constants, constants),
            owners=constants["owner"].values,
            codes=np.ascontiguousarray(constants["code"].values),
            counts=groups["observed_data"]["counts"].values,
        )
