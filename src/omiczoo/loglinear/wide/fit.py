"""A fit to a wide table."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from omiczoo.loglinear.findings import findings
from omiczoo.loglinear.fit import LogLinearFit, seeded
from omiczoo.loglinear.wide.findings import describe
from omiczoo.loglinear.wide.stratum import WideStratum
from omiczoo.loglinear.wide.tables import WideTables
from omiczoo.models.loglinear.rows import MISSING, Codes, Likelihood
from omiczoo.results.labelled import draw_coordinates
from omiczoo.validation.errors import InputError


class WideFit(LogLinearFit):
    form = "wide"

    @cached_property
    def _data(self) -> WideTables:
        return WideTables.from_groups(self.groups)

    @cached_property
    def _libraries(self) -> Sequence[WideStratum]:
        indices = range(len(self._data.libraries))
        return [WideStratum(self._data, index, self.groups, self.settings) for index in indices]

    @property
    def fitted(self) -> pd.DataFrame:
        data, stored = self._data, self.groups["estimates"]
        rows = data.decode(data.owners, data.codes).assign(count=data.counts)
        return _with_likelihood(rows, Likelihood(*(stored[n].values for n in Likelihood._fields)))

    def _with_probabilities(
        self, rows: pd.DataFrame, libraries: np.ndarray, codes: Codes
    ) -> pd.DataFrame:
        return _with_likelihood(rows, self._likelihood(libraries, codes))

    def models(self, most: int = 20) -> pd.DataFrame:
        raise _needs_full_table("model probabilities")

    def bayes_factors(self) -> pd.DataFrame:
        raise _needs_full_table("Bayes factors")

    def predictive(self, draws: int, seed: int, *, prior: bool) -> xr.Dataset:
        """Draws of every observed cell's count. The rest of each total falls in other cells."""
        generator = seeded(seed)
        drawn = np.zeros((draws, len(self._data.counts)), np.int64)
        for index, library in enumerate(self._libraries):
            drawn[:, self._data.owners == index] = library.replicate_counts(draws, generator, prior)
        labels = draw_coordinates(1, draws) | {"cell": np.arange(drawn.shape[1])}
        return xr.Dataset({"counts": (tuple(labels), drawn[None])}, labels)

    def program_arguments(self, library: str | None = None) -> dict[str, Any]:
        chosen = self._libraries[self._index(library)]
        if (chosen.rows.codes == MISSING).any():
            raise InputError("The program takes complete rows, and this table has missing levels.")
        return {
            "levels": self._data.shape,
            "terms": [term for each in chosen.model.conditionals for term in each.coefficients],
            "counts": chosen.rows.counts.copy(),
            "codes": chosen.rows.codes.copy(),
            "zeros": self._data.coded(self.settings.structural_zeros),
        }

    def findings(self) -> list[str]:
        return [line for each in self._libraries for line in findings(each, describe(each))]

    @property
    def _lists_coefficients(self) -> bool:
        return self._sampled or super()._lists_coefficients

    def _diagnostics(self) -> dict[str, pd.DataFrame]:
        return {"Predictive check": self.check(draws=40)} | self._mixing()


def _needs_full_table(what: str) -> InputError:
    return InputError(
        f"A fit to a wide table has no {what}. That takes the full table: set wide=False "
        "(--no-wide), with fewer factors if need be."
    )


def _with_likelihood(rows: pd.DataFrame, likelihood: Likelihood) -> pd.DataFrame:
    """A probability underflows past several hundred factors, so its log is given too."""
    return rows.assign(probability=np.exp(likelihood.log_probability), **likelihood._asdict())
