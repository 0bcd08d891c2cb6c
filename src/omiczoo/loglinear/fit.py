"""A fitted sparse log-linear model."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from omiczoo.core.fit import Fit
from omiczoo.io.coerce import as_table
from omiczoo.io.data import Table
from omiczoo.loglinear import predictive
from omiczoo.loglinear.findings import findings, model_text
from omiczoo.loglinear.library import Library
from omiczoo.loglinear.settings import SELECTIONS
from omiczoo.loglinear.tables import Tables
from omiczoo.models.loglinear.density import Prior
from omiczoo.models.loglinear.design import Terms
from omiczoo.results.labelled import draw_coordinates
from omiczoo.validation.arguments import whole_number
from omiczoo.validation.errors import InputError, listing

if TYPE_CHECKING:
    import networkx as nx
    from matplotlib.figure import Figure

_MAX_POINTWISE = 25_000_000  # observations × draws


class LogLinearFit(Fit):
    """The terms that a table needs, their sizes, and the probability of every cell.

    The selected model is the terms that are not zero, or for a sampler those with an inclusion
    probability over 1/2. With `by`, each table has a `library` column, and the methods that
    describe one model take the name of a library.
    """

    title: ClassVar[str] = "Log-linear"

    @property
    def terms(self) -> pd.DataFrame:
        """Each term's `order` and `estimate`: its coefficient, or their norm if it has several."""
        return self._each(Library.terms)

    @property
    def fitted(self) -> pd.DataFrame:
        """Every cell's levels, `count` and fitted `probability`."""
        counts = self._data.counts
        libraries, cells = np.indices(counts.shape).reshape(2, -1)
        return self._cells(libraries, cells, counts.ravel())

    @property
    def search(self) -> pd.DataFrame:
        """Every solution on every path, with its cross-validated score and KKT residual."""
        if self._sampled:
            raise InputError("A sampled fit has no path to search. See models() instead.")
        return self._each(partial(Library.records, group="search"))

    def summary(self) -> pd.DataFrame:
        """One row for each selected term."""
        terms = self.terms
        index = ["library", "term"] if self._data.by else "term"
        return terms[terms.pop("selected")].set_index(index)

    def generators(self, library: str | None = None) -> list[tuple[str, ...]]:
        """The selected terms that are part of no other, each as its factors."""
        return self._library(library).generators()

    def closure(self, library: str | None = None) -> list[tuple[str, ...]]:
        """The terms of the smallest hierarchical model that holds the selected ones."""
        return self._library(library).closure()

    def graph(self, library: str | None = None) -> "nx.Graph":
        """The independence graph. An edge's `weight` is the largest term that holds both ends."""
        return self._library(library).graph()

    def independences(self, library: str | None = None) -> list[str]:
        """The conditional independences that the graph implies, in words."""
        return self._library(library).independences()

    def models(self, most: int = 20) -> pd.DataFrame:
        """The most probable models. `without` names terms of the closure that a model lacks."""
        self._require_selection("model probabilities")
        return self._each(partial(Library.models, most=whole_number("most", most)))

    def bayes_factors(self) -> pd.DataFrame:
        """For each order, its prior and posterior probability of being the highest, and the odds.

        The factor is missing for an order that the chains never reached, or never left.
        """
        self._require_selection("Bayes factors")
        return self._each(partial(Library.records, group="orders"))

    def check(self, *, draws: int = 500, seed: int = 0) -> pd.DataFrame:
        """A predictive check. A `p_value` near 0 or 1 marks something that the fit gets wrong."""
        draws, generator = whole_number("draws", draws), _generator(seed)
        replicates = partial(predictive.replicates, terms=self._terms, generator=generator)
        return self._each(lambda each: predictive.check(each, replicates(each, draws=draws)))

    def predict(self, data: Any, *, samples: Any = None) -> pd.DataFrame:
        """The cells that a table lists, with their `probability` and `expected` count."""
        table = as_table(data, samples)
        libraries, cells = self._data.locate(table)
        rows = self._cells(libraries, cells, table.cells["count"].to_numpy())
        totals = rows["count"].groupby(libraries).transform("sum")
        return rows.assign(expected=totals * rows["probability"])

    def score(self, data: Any, *, samples: Any = None) -> float:
        """The mean log-probability of a table's observations. Higher is better."""
        rows = self.predict(data, samples=samples)
        rows = rows[rows["count"] > 0]
        if rows.empty:
            raise InputError("Every count in the table is zero. Give some observations to score.")
        # A possible cell can underflow to zero, but it is not infinitely surprising.
        logs = np.log(np.maximum(rows["probability"], np.finfo(float).tiny))
        return float(np.average(logs, weights=rows["count"]))

    def simulate(self, *, seed: int = 0) -> Table:
        """Draw a table with as many observations as the fitted one."""
        counts = np.atleast_2d(self.predictive(1, seed, prior=False)["counts"].values[0, 0])
        rows = self._data.frame(*np.nonzero(counts)).assign(count=counts[counts > 0])
        return Table(rows, source="the simulated table")

    def program_arguments(self, library: str | None = None) -> dict[str, Any]:
        """The keywords with which `omiczoo.models.loglinear.program.program` models this table."""
        counts = self._library(library).counts
        return {
            "levels": self._data.design.levels,
            "total": int(counts.sum()),
            "counts": counts.copy(),
            "selection": self._prior.selection,
            "max_order": self._terms.max_order,
            "slab_variance": self._prior.slab_variance,
            "possible": self._data.possible.copy(),
        }

    @property
    def _prior(self) -> Prior:
        """A path has no prior of its own, and borrows that of ssvs."""
        selection = SELECTIONS.get(self.settings.method, "independent")
        return Prior(self._terms, selection, self.settings.slab_variance)

    @cached_property
    def _data(self) -> Tables:
        return Tables.from_groups(self.groups["observed_data"], self.groups["constant_data"])

    @cached_property
    def _terms(self) -> Terms:
        return self.settings._terms(self._data)

    @cached_property
    def _libraries(self) -> list[Library]:
        indices, zeros = range(len(self._data.libraries)), self.settings.structural_zeros
        return [Library(self._data, index, self.groups, zeros) for index in indices]

    def _library(self, name: str | None) -> Library:
        names = self._data.libraries
        if name is None and len(names) == 1:
            return self._libraries[0]
        if not self._data.by:
            raise InputError("This fit has no libraries, since by was not set. Leave out library.")
        if str(name) not in names:
            raise InputError(f"library must be one of {listing(names, 20)}, not {name!r}.")
        return self._libraries[names.index(str(name))]

    def _each(self, table: Callable[[Library], pd.DataFrame]) -> pd.DataFrame:
        if not self._data.by:
            return table(self._libraries[0])
        frames = {library.name: table(library) for library in self._libraries}
        return pd.concat(frames, names=["library"]).reset_index(0).reset_index(drop=True)

    def _cells(self, libraries: np.ndarray, cells: np.ndarray, counts: np.ndarray) -> pd.DataFrame:
        probabilities = np.atleast_2d(self.groups["estimates"]["probability"].values)
        rows = self._data.frame(libraries, cells)
        return rows.assign(count=counts, probability=probabilities[libraries, cells])

    def _require_selection(self, what: str) -> None:
        if "orders" not in self.groups:
            method = self.settings.method
            raise InputError(f"The method {method!r} has no {what}. Use 'ssvs' or 'hierarchical'.")

    def findings(self) -> list[str]:
        method, order = self.settings.method, self._terms.max_order
        return [line for each in self._libraries for line in findings(each, method, order)]

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {"terms": self.terms, "fitted": self.fitted}
        if not self._data.design.binary:
            tables["coefficients"] = self._each(Library.coefficients)
        if "orders" in self.groups:
            tables |= {"models": self.models(100), "orders": self.bayes_factors()}
        record = "mixing" if self._sampled else "search"
        return tables | {record: self._each(partial(Library.records, group=record))}

    def _files(self) -> dict[str, str]:
        return {"model.txt": "\n".join(map(model_text, self._libraries))}

    def plots(self) -> dict[str, Callable[..., "Figure"]]:
        from omiczoo.loglinear import plots

        drawings = [plots.graph, plots.coefficients]
        if self.settings.method in ("l2", "bayes"):  # whose graphs are complete
            drawings.reverse()
        if "orders" in self.groups:
            drawings += [plots.inclusion, plots.orders]
        drawings.append(plots.trace if self._sampled else plots.path)
        if "cv_score" in self.metrics:
            drawings.append(plots.cv)
        return {draw.__name__: partial(draw, self._libraries) for draw in drawings}

    def _diagnostics(self) -> dict[str, pd.DataFrame]:
        tables = {"Predictive check": self.check(draws=200 if self._data.counts.size < 1e5 else 40)}
        if "orders" in self.groups:
            tables |= {
                "Most probable models": self.models(5),
                "Highest order": self.bayes_factors(),
            }
        if self._sampled:
            return tables | {"Slowest mixing": self._each(_slowest)}
        return tables | {"Best solution on each path": self._each(_best_steps)}

    def _likelihood_basis(self) -> tuple[str, np.ndarray]:
        cells = self._data.factors
        within = f" within each {self._data.by}" if self._data.by else ""
        return f"the cells of {' × '.join(cells)}{within}", self._data.counts.astype(float)

    def _pointwise(self) -> xr.Dataset | None:
        chains, draws = (self.groups["posterior"].sizes[axis] for axis in ("chain", "draw"))
        if not self._sampled or chains * draws * self.metrics["observations"] > _MAX_POINTWISE:
            return None
        logs = np.concatenate([predictive.pointwise(x, self._terms) for x in self._libraries], -1)
        labels = draw_coordinates(chains, draws) | {"observation": np.arange(logs.shape[-1])}
        return xr.Dataset({"counts": (tuple(labels), logs)}, labels)

    def predictive(self, draws: int, seed: int, *, prior: bool) -> xr.Dataset:
        source, generator = self._prior if prior else None, _generator(seed)
        counts = [
            [table for _, table in predictive.replicates(x, self._terms, draws, generator, source)]
            for x in self._libraries
        ]
        axes = ("chain", "draw", "library", "cell")
        drawn = self._data.dataset(counts=(axes, np.stack(counts, axis=1)[None]))
        return drawn.assign_coords(draw_coordinates(1, draws))


def _generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(whole_number("seed", seed, 0))


def _slowest(library: Library) -> pd.DataFrame:
    return library.records("mixing").dropna().nsmallest(10, "ess").drop(columns="constant")


def _best_steps(library: Library) -> pd.DataFrame:
    steps = library.records("search").sort_values(["chosen", "cv_score"], ascending=False)
    return steps.drop_duplicates("path").sort_values("path")
