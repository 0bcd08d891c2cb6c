"""A fit to the full table."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from omiczoo.loglinear.findings import findings
from omiczoo.loglinear.fit import LogLinearFit, seeded
from omiczoo.loglinear.full.findings import describe
from omiczoo.loglinear.full.stratum import FullStratum
from omiczoo.loglinear.full.tables import FullTables
from omiczoo.loglinear.settings import SELECTIONS
from omiczoo.loglinear.stratum import Stratum
from omiczoo.models.loglinear.full.density import Prior
from omiczoo.models.loglinear.rows import Codes
from omiczoo.results.labelled import draw_coordinates
from omiczoo.validation.arguments import whole_number
from omiczoo.validation.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_POINTWISE = 25_000_000  # observations × draws


class FullFit(LogLinearFit):
    form = "full"

    @cached_property
    def _data(self) -> FullTables:
        return FullTables.from_groups(self.groups)

    @cached_property
    def _libraries(self) -> Sequence[FullStratum]:
        indices = range(len(self._data.libraries))
        return [FullStratum(self._data, index, self.groups, self.settings) for index in indices]

    @cached_property
    def _prior(self) -> Prior:
        """A path has no prior of its own, and borrows that of ssvs."""
        selection = SELECTIONS.get(self.settings.method, "independent")
        return Prior(self._data.terms(self.settings), selection, self.settings.slab_variance)

    @property
    def fitted(self) -> pd.DataFrame:
        data, probabilities = self._data, self.groups["estimates"]["probability"].values
        rows = data.frame(*np.indices(data.counts.shape).reshape(2, -1))
        return rows.assign(count=data.counts.ravel(), probability=probabilities.ravel())

    def _with_probabilities(
        self, rows: pd.DataFrame, libraries: np.ndarray, codes: Codes
    ) -> pd.DataFrame:
        probabilities = np.zeros(len(rows))
        for index, library in enumerate(self._libraries):
            own = libraries == index
            probabilities[own] = library.probabilities(codes[:, own])
        return rows.assign(probability=probabilities)

    def models(self, most: int = 20) -> pd.DataFrame:
        self._require_selection("model probabilities")
        return self._each(partial(FullStratum.models, most=whole_number("most", most)))

    def bayes_factors(self) -> pd.DataFrame:
        self._require_selection("Bayes factors")
        return self._each(partial(Stratum.records, group="orders"))

    def _require_selection(self, what: str) -> None:
        if "orders" not in self.groups:
            method = self.settings.method
            raise InputError(f"The method {method!r} has no {what}. Use 'ssvs' or 'hierarchical'.")

    def program_arguments(self, library: str | None = None) -> dict[str, Any]:
        chosen = self._libraries[self._index(library)]
        return {
            "levels": self._data.shape,
            "total": int(chosen.counts.sum()),
            "counts": chosen.counts.copy(),
            "selection": self._prior.selection,
            "max_order": self._prior.terms.max_order,
            "slab_variance": self._prior.slab_variance,
            "possible": chosen.tables.possible.copy(),
        }

    def findings(self) -> list[str]:
        return [line for each in self._libraries for line in findings(each, describe(each))]

    def tables(self) -> dict[str, pd.DataFrame]:
        if "orders" not in self.groups:
            return super().tables()
        return super().tables() | {"models": self.models(100), "orders": self.bayes_factors()}

    def plots(self) -> dict[str, Callable[..., "Figure"]]:
        from omiczoo.loglinear.full import plots

        applies = {
            plots.orders: "orders" in self.groups,
            plots.path: "path" in self.groups,
            plots.cv: "cv_score" in self.metrics,
        }
        own = {draw.__name__: partial(draw, self._libraries) for draw in applies if applies[draw]}
        return super().plots() | own

    def _diagnostics(self) -> dict[str, pd.DataFrame]:
        tables = {"Predictive check": self.check(draws=200 if self._data.counts.size < 1e5 else 40)}
        if "orders" in self.groups:
            tables["Most probable models"] = self.models(5)
            tables["Highest order"] = self.bayes_factors()
        return tables | (self._mixing() or {"Best solution on each path": self._each(_best_steps)})

    def _pointwise(self) -> xr.Dataset | None:
        chains, draws = (self.groups["posterior"].sizes[axis] for axis in ("chain", "draw"))
        if not self._sampled or chains * draws * self.metrics["observations"] > _MAX_POINTWISE:
            return None
        logs = np.concatenate([library.pointwise() for library in self._libraries], -1)
        labels = draw_coordinates(chains, draws) | {"observation": np.arange(logs.shape[-1])}
        return xr.Dataset({"counts": (tuple(labels), logs)}, labels)

    def predictive(self, draws: int, seed: int, *, prior: bool) -> xr.Dataset:
        libraries = self._libraries
        source, generator = self._prior if prior else None, seeded(seed)
        counts = [[table for _, table in x.replicates(draws, generator, source)] for x in libraries]
        axes = ("chain", "draw", "library", "cell")
        drawn = self._data.dataset(counts=(axes, np.stack(counts, axis=1)[None]))
        return drawn.assign_coords(draw_coordinates(1, draws))


def _best_steps(library: Stratum) -> pd.DataFrame:
    steps = library.records("search").sort_values(["chosen", "cv_score"], ascending=False)
    return steps.drop_duplicates("path").sort_values("path")
