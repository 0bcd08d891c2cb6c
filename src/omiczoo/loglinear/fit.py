"""A fitted sparse log-linear model."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from omiczoo.core.fit import Fit
from omiczoo.io.checks import notify
from omiczoo.io.coerce import as_table
from omiczoo.io.data import Table
from omiczoo.loglinear.findings import findings, model_text
from omiczoo.loglinear.full_library import FullLibrary
from omiczoo.loglinear.library import Library
from omiczoo.loglinear.settings import SELECTIONS
from omiczoo.loglinear.tables import Tables, WideTables
from omiczoo.loglinear.wide_library import WideLibrary
from omiczoo.models.loglinear.density import Prior
from omiczoo.models.loglinear.design import Terms
from omiczoo.models.loglinear.recursive import Codes, Likelihood
from omiczoo.models.loglinear.rows import MISSING
from omiczoo.results.labelled import draw_coordinates
from omiczoo.validation.arguments import whole_number
from omiczoo.validation.errors import InputError, listing

if TYPE_CHECKING:
    import networkx as nx
    from matplotlib.figure import Figure

_MAX_POINTWISE = 25_000_000  # observations × draws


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
        return self._each(Library.terms)

    @property
    def edges(self) -> pd.DataFrame:
        """The supported edges, each with its `strength`, `p`, `fdr` and `relation`."""
        return self._each(Library.edges)

    @property
    def pairs(self) -> pd.DataFrame:
        """Every pair of factors that was tested, with those that fell short of being edges."""
        return self._each(lambda library: library.pairs())

    @property
    def fitted(self) -> pd.DataFrame:
        """Each cell's levels, `count` and fitted `probability`; of a wide table, those observed."""
        data, stored = self._data, self.groups["estimates"]
        if isinstance(data, WideTables):
            likelihood = Likelihood(*(stored[name].values for name in Likelihood._fields))
            return _with_likelihood(
                data.decode(data.owners, data.codes).assign(count=data.counts), likelihood
            )
        rows = data.frame(*np.indices(data.counts.shape).reshape(2, -1))
        return rows.assign(
            count=data.counts.ravel(), probability=stored["probability"].values.ravel()
        )

    @property
    def search(self) -> pd.DataFrame:
        """Every solution on every path, with its cross-validated score and KKT residual.

        For a wide table, each factor's chosen solution, in the order of the recursive model.
        """
        if "search" not in self.groups:
            raise InputError("A sampled fit has no path to search. See models() instead.")
        return self._each(partial(Library.records, group="search"))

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
        self._require_selection("model probabilities")
        return self._each(partial(FullLibrary.models, most=whole_number("most", most)))

    def bayes_factors(self) -> pd.DataFrame:
        """For each order, its prior and posterior probability of being the highest, and the odds.

        The factor is missing for an order that the chains never reached, or never left.
        """
        self._require_selection("Bayes factors")
        return self._each(partial(Library.records, group="orders"))

    def check(self, *, draws: int = 500, seed: int = 0) -> pd.DataFrame:
        """A predictive check. A `p_value` near 0 or 1 marks something that the fit gets wrong."""
        draws, generator = whole_number("draws", draws), _generator(seed)
        return self._each(lambda library: library.check(draws, generator))

    def predict(self, data: Any, *, samples: Any = None) -> pd.DataFrame:
        """The cells that a table lists, with their `probability` and `expected` count."""
        libraries, codes, counts = self._encode(as_table(data, samples))
        rows = self._data.decode(libraries, codes).assign(count=counts)
        if self._wide:
            rows = _with_likelihood(rows, self._likelihood(libraries, codes))
        else:
            rows["probability"] = 0.0
            for index, library in enumerate(self._full("")):
                own = libraries == index
                rows.loc[own, "probability"] = library.probabilities(codes[:, own])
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
        generator = _generator(seed)
        codes, counts, _ = zip(*(each.simulate(generator) for each in self._libraries), strict=True)
        libraries = np.repeat(np.arange(len(counts)), [*map(len, counts)])
        return self._data.table(libraries, np.hstack(codes), np.hstack(counts))

    def program_arguments(self, library: str | None = None) -> dict[str, Any]:
        """The keywords with which `omiczoo.models.loglinear.program.program` models this table."""
        chosen = self._full("NumPyro program")[self._index(library)]
        return {
            "levels": self._data.shape,
            "total": int(chosen.counts.sum()),
            "counts": chosen.counts.copy(),
            "selection": self._prior.selection,
            "max_order": self._terms.max_order,
            "slab_variance": self._prior.slab_variance,
            "possible": chosen.tables.possible.copy(),
        }

    @property
    def _prior(self) -> Prior:
        """A path has no prior of its own, and borrows that of ssvs."""
        selection = SELECTIONS.get(self.settings.method, "independent")
        return Prior(self._terms, selection, self.settings.slab_variance)

    @property
    def _wide(self) -> bool:
        return "conditionals" in self.groups

    @cached_property
    def _data(self) -> Tables | WideTables:
        return (WideTables if self._wide else Tables).from_groups(self.groups)

    @cached_property
    def _terms(self) -> Terms:
        return self.settings._terms(self._data)

    @cached_property
    def _libraries(self) -> Sequence[Library]:
        kind: Any = WideLibrary if self._wide else FullLibrary
        indices = range(len(self._data.libraries))
        return [kind(self._data, index, self.groups, self.settings) for index in indices]

    def _full(self, what: str) -> list[FullLibrary]:
        if self._wide:
            raise InputError(
                f"A fit to a wide table has no {what}. That takes the full table: set "
                "wide=False (--no-wide), with fewer factors if need be."
            )
        return [each for each in self._libraries if isinstance(each, FullLibrary)]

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
        found, generator = np.empty((2, len(libraries))), _generator(self.seed)
        for index in np.unique(libraries):
            own = libraries == index
            found[:, own] = self._libraries[index].likelihood(codes[:, own], generator)
        return Likelihood(*found)

    def _require_selection(self, what: str) -> None:
        self._full(what)
        if "orders" not in self.groups:
            method = self.settings.method
            raise InputError(f"The method {method!r} has no {what}. Use 'ssvs' or 'hierarchical'.")

    def findings(self) -> list[str]:
        return [line for each in self._libraries for line in findings(each)]

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {"terms": self.terms, "fitted": self.fitted}
        for name, table in (("edges", self.edges), ("pairs", self.pairs)):
            # An edge list starts with its two ends, for the programs that read one.
            tables[name] = table[sorted(table, key=lambda column: column == "library")]
        if max(self._data.shape) > 2 or (self._wide and self._sampled):
            tables["coefficients"] = self._each(lambda library: library.coefficients())
        if "orders" in self.groups:
            tables |= {"models": self.models(100), "orders": self.bayes_factors()}
        records = (name for name in ("search", "mixing") if name in self.groups)
        return tables | {name: self._each(partial(Library.records, group=name)) for name in records}

    def _files(self) -> dict[str, str]:
        return {"model.txt": "\n".join(map(model_text, self._libraries))}

    def plots(self) -> dict[str, Callable[..., "Figure"]]:
        from omiczoo.loglinear import plots
        from omiczoo.loglinear.graph_plot import graph

        drawings = [graph, plots.coefficients]
        if self.settings.method in ("ssvs", "hierarchical"):
            drawings.append(plots.inclusion)
        if "orders" in self.groups:
            drawings.append(plots.orders)
        if self._sampled:
            drawings.append(plots.trace)
        if "path" in self.groups:
            drawings.append(plots.path)
        if "cv_score" in self.metrics:
            drawings.append(plots.cv)
        return {draw.__name__: partial(draw, self._libraries) for draw in drawings}

    def _diagnostics(self) -> dict[str, pd.DataFrame]:
        quick = not self._wide and self._data.counts.size < 1e5
        tables = {"Predictive check": self.check(draws=200 if quick else 40)}
        if "orders" in self.groups:
            tables |= {
                "Most probable models": self.models(5),
                "Highest order": self.bayes_factors(),
            }
        if self._sampled:
            return tables | {"Slowest mixing": self._each(_slowest)}
        return (
            tables
            if self._wide
            else tables | {"Best solution on each path": self._each(_best_steps)}
        )

    def _likelihood_basis(self) -> tuple[str, np.ndarray]:
        """The occupied cells, so that a wide fit can be compared with a full one."""
        within = f" within each {self._data.by}" if self._data.by else ""
        cells = [np.vstack([each.rows.codes, each.rows.counts]) for each in self._libraries]
        return f"the cells of {' × '.join(self._data.factors)}{within}", np.hstack(
            cells
        ).ravel().astype(float)

    def _pointwise(self) -> xr.Dataset | None:
        chains, draws = (self.groups["posterior"].sizes[axis] for axis in ("chain", "draw"))
        if (
            self._wide
            or not self._sampled
            or chains * draws * self.metrics["observations"] > _MAX_POINTWISE
        ):
            return None
        logs = np.concatenate([library.pointwise() for library in self._full("")], -1)
        labels = draw_coordinates(chains, draws) | {"observation": np.arange(logs.shape[-1])}
        return xr.Dataset({"counts": (tuple(labels), logs)}, labels)

    def predictive(self, draws: int, seed: int, *, prior: bool) -> xr.Dataset:
        libraries = self._full("predictive draws of every cell (but see simulate and check)")
        source, generator = self._prior if prior else None, _generator(seed)
        counts = [[table for _, table in x.replicates(draws, generator, source)] for x in libraries]
        axes = ("chain", "draw", "library", "cell")
        drawn = self._data.dataset(counts=(axes, np.stack(counts, axis=1)[None]))
        return drawn.assign_coords(draw_coordinates(1, draws))


def _with_likelihood(rows: pd.DataFrame, likelihood: Likelihood) -> pd.DataFrame:
    """A probability underflows past several hundred factors, so its log is given too."""
    return rows.assign(probability=np.exp(likelihood.log_probability), **likelihood._asdict())


def _generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(whole_number("seed", seed, 0))


def _slowest(library: Library) -> pd.DataFrame:
    return library.records("mixing").dropna().nsmallest(10, "ess").drop(columns="constant")


def _best_steps(library: Library) -> pd.DataFrame:
    steps = library.records("search").sort_values(["chosen", "cv_score"], ascending=False)
    return steps.drop_duplicates("path").sort_values("path")
