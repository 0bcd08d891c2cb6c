"""A fitted sparse log-linear model."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from omiczoo.core.fit import Fit
from omiczoo.io.checks import notify
from omiczoo.io.coerce import as_table
from omiczoo.io.data import Table
from omiczoo.loglinear.factors import Factors
from omiczoo.loglinear.findings import model_text
from omiczoo.loglinear.stratum import Stratum
from omiczoo.models.loglinear.rows import MISSING, Codes, Likelihood
from omiczoo.report.charts import Drawing
from omiczoo.validation.arguments import whole_number
from omiczoo.validation.errors import InputError, listing

if TYPE_CHECKING:
    import networkx as nx
    from matplotlib.figure import Figure

    from omiczoo.report.page import Section


class LogLinearFit(Fit):
    """The graph that a table supports, the sizes of its terms, and the probabilities of its cells.

    A term is *selected* if the fitted probabilities use it, or for a sampler if its inclusion
    probability is over 1/2. It is *supported* if it is part of one that passes a test at the false
    discovery rate `fdr`. The graph and all that is read from it use supported terms alone.

    With `by`, each table has a `library` column, and the methods that describe one model take the
    name of a library.
    """

    title: ClassVar[str] = "Log-linear"

    @property
    def terms(self) -> pd.DataFrame:
        """Each term's `order` and `estimate`: its coefficient, or their norm if it has several."""
        return self._each(Stratum.terms)

    @property
    def edges(self) -> pd.DataFrame:
        """The supported edges, each with its `strength`, `p`, `fdr` and `relation`."""
        return self._each(Stratum.edges)

    @property
    def pairs(self) -> pd.DataFrame:
        """Every pair of factors that was tested, with those that fell short of being edges."""
        return self._each(lambda library: library.pairs())

    @property
    def fitted(self) -> pd.DataFrame:
        """Each cell's levels, `count` and fitted `probability`; of a wide table, those observed."""
        raise NotImplementedError

    @property
    def search(self) -> pd.DataFrame:
        """Every solution on every path, with its cross-validated score and KKT residual.

        For a wide table, each factor's chosen solution, in the order of the recursive model.
        """
        if "search" not in self.groups:
            raise InputError("A sampled fit has no path to search. See models() instead.")
        return self._each(partial(Stratum.records, group="search"))

    def summary(self) -> pd.DataFrame:
        """One row for each selected term."""
        terms = self.terms
        index = ["library", "term"] if self._data.by else "term"
        return terms[terms.pop("selected")].set_index(index)

    def generators(self, library: str | None = None) -> list[tuple[str, ...]]:
        """The supported terms that are part of no other, each as its factors."""
        return self._libraries[self._index(library)].generators()

    def closure(self, library: str | None = None) -> list[tuple[str, ...]]:
        """All the supported terms, which make a hierarchical model."""
        return self._libraries[self._index(library)].closure()

    def graph(self, library: str | None = None) -> "nx.Graph":
        """The independence graph of the supported edges, each with its row of `edges`.

        An edge's `weight` is the largest selected term that holds both its ends.
        """
        return self._libraries[self._index(library)].graph()

    def independences(self, library: str | None = None) -> list[str]:
        """In words, the dependences for which there is no evidence. They may yet exist."""
        return self._libraries[self._index(library)].independences()

    def models(self, most: int = 20) -> pd.DataFrame:
        """The most probable models. `without` names terms of the closure that a model lacks."""
        raise NotImplementedError

    def bayes_factors(self) -> pd.DataFrame:
        """For each order, its prior and posterior probability of being the highest, and the odds.

        The factor is missing for an order that the chains never reached, or never left.
        """
        raise NotImplementedError

    def check(self, *, draws: int = 500, seed: int = 0) -> pd.DataFrame:
        """A predictive check. A `p_value` near 0 or 1 marks something that the fit gets wrong."""
        draws, generator = whole_number("draws", draws), seeded(seed)
        return self._each(lambda library: library.check(draws, generator))

    def predict(self, data: Any, *, samples: Any = None) -> pd.DataFrame:
        """The cells that a table lists, with their `probability` and `expected` count."""
        libraries, codes, counts = self._encode(as_table(data, samples))
        rows = self._data.decode(libraries, codes).assign(count=counts)
        rows = self._with_probabilities(rows, libraries, codes)
        # Rows that lack the same factors make one table, of the other factors.
        gaps = np.unique(np.packbits(codes == MISSING, axis=0), axis=1, return_inverse=True)[
            1
        ].ravel()
        totals = rows["count"].groupby([libraries, gaps]).transform("sum")
        return rows.assign(expected=totals * rows["probability"])

    def score(self, data: Any, *, samples: Any = None) -> float:
        """The mean log-probability of a table's observations. Higher is better.

        A missing factor is summed out. If that takes an estimate, a warning gives its error.
        """
        libraries, codes, counts = self._encode(as_table(data, samples))
        if not (seen := counts > 0).any():
            raise InputError("Every count in the table is zero. Give some observations to score.")
        logs, errors = self._likelihood(libraries[seen], codes[:, seen])
        if error := np.linalg.norm(counts[seen] * errors) / counts.sum():
            notify(
                "Some rows lack too many factors to sum over, so the score is a Monte Carlo "
                f"estimate, with a standard error of {error:.2g}."
            )
        return float(np.average(logs, weights=counts[seen]))

    def simulate(self, *, seed: int = 0) -> Table:
        """Draw a table with as many observations as the fitted one."""
        generator = seeded(seed)
        codes, counts, _ = zip(*(each.simulate(generator) for each in self._libraries), strict=True)
        libraries = np.repeat(np.arange(len(counts)), [*map(len, counts)])
        return self._data.table(libraries, np.hstack(codes), np.hstack(counts))

    def program_arguments(self, library: str | None = None) -> dict[str, Any]:
        """The keywords with which the NumPyro program of the fit's form models this table."""
        raise NotImplementedError

    @property
    def _data(self) -> Factors:
        raise NotImplementedError

    @property
    def _libraries(self) -> Sequence[Stratum]:
        raise NotImplementedError

    def _with_probabilities(
        self, rows: pd.DataFrame, libraries: np.ndarray, codes: Codes
    ) -> pd.DataFrame:
        raise NotImplementedError

    def _index(self, name: str | None) -> int:
        names = self._data.libraries
        if name is None and len(names) == 1:
            return 0
        if not self._data.by:
            raise InputError("This fit has no libraries, since by was not set. Leave out library.")
        if str(name) not in names:
            raise InputError(f"library must be one of {listing(names, 20)}, not {name!r}.")
        return names.index(str(name))

    def _each(self, table: Callable[[Any], pd.DataFrame]) -> pd.DataFrame:
        if not self._data.by:
            return table(self._libraries[0])
        frames = {library.name: table(library) for library in self._libraries}
        return pd.concat(frames, names=["library"]).reset_index(0).reset_index(drop=True)

    def _encode(self, table: Table) -> tuple[np.ndarray, Codes, np.ndarray]:
        libraries, codes = self._data.encode(table, self.settings.structural_zeros)
        return libraries, codes, table.cells["count"].to_numpy()

    def _likelihood(self, libraries: np.ndarray, codes: Codes) -> Likelihood:
        found, generator = np.empty((2, len(libraries))), seeded(self.seed)
        for index in np.unique(libraries):
            own = libraries == index
            found[:, own] = self._libraries[index].likelihood(codes[:, own], generator)
        return Likelihood(*found)

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {"terms": self.terms, "fitted": self.fitted}
        for name, table in (("edges", self.edges), ("pairs", self.pairs)):
            # An edge list starts with its two ends, for the programs that read one.
            tables[name] = table[sorted(table, key=lambda column: column == "library")]
        if self._lists_coefficients:
            tables["coefficients"] = self._each(lambda library: library.coefficients())
        records = (name for name in ("search", "mixing") if name in self.groups)
        return tables | {name: self._each(partial(Stratum.records, group=name)) for name in records}

    @property
    def _lists_coefficients(self) -> bool:
        """Whether they tell more than the table of terms does."""
        return max(self._data.shape) > 2

    def plots(self) -> dict[str, Callable[..., "Figure"]]:
        from omiczoo.loglinear import plots
        from omiczoo.loglinear.graph_plot import graph, oncoplot
        from omiczoo.loglinear.layout import is_cohort

        drawings = [graph, plots.coefficients]
        if all(map(is_cohort, self._libraries)):
            drawings.insert(1, oncoplot)
        if self.settings.method in ("ssvs", "hierarchical"):
            drawings.append(plots.inclusion)
        if self._sampled:
            drawings.append(plots.trace)
        return {draw.__name__: partial(draw, self._libraries) for draw in drawings}

    def _charts(self) -> dict[str, Drawing]:
        from omiczoo.loglinear.charts import charts

        return charts(self._libraries)

    def _brief(self) -> "Section":
        edges = self.edges.drop(columns=["first_level", "second_level"])
        return super()._brief()._replace(summary=edges)

    def _mixing(self) -> dict[str, pd.DataFrame]:
        return {"Slowest mixing": self._each(_slowest)} if self._sampled else {}

    def _files(self) -> dict[str, str]:
        return {"model.txt": "\n".join(map(model_text, self._libraries))}

    def _likelihood_basis(self) -> tuple[str, np.ndarray]:
        """The occupied cells, so that a wide fit can be compared with a full one."""
        within = f" within each {self._data.by}" if self._data.by else ""
        cells = [np.vstack([each.rows.codes, each.rows.counts]) for each in self._libraries]
        return f"the cells of {' × '.join(self._data.factors)}{within}", np.hstack(
            cells
        ).ravel().astype(float)


def seeded(seed: int) -> np.random.Generator:
    return np.random.default_rng(whole_number("seed", seed, 0))


def _slowest(library: Stratum) -> pd.DataFrame:
    return library.records("mixing").dropna().nsmallest(10, "ess").drop(columns="constant")
