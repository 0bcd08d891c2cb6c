"""A fitted MIX_L model."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from omiczoo.core.posterior import AVERAGED_DRAWS, EMFit, Sampled, Sampling
from omiczoo.execution.resources import check_memory
from omiczoo.inference.runtime import Run
from omiczoo.inference.trees import take
from omiczoo.io.checks import notify
from omiczoo.io.coerce import as_matrix
from omiczoo.io.data import Matrix
from omiczoo.mixl import findings, tables
from omiczoo.mixl.assigning import labelled, score_all
from omiczoo.mixl.conditions import as_samples, average_replicates, name_conditions
from omiczoo.mixl.form import Form
from omiczoo.mixl.permutation import ALPHA
from omiczoo.mixl.storage import (
    assignment_group,
    stored_conditions,
    stored_frame,
    stored_mixtures,
    stored_model,
)
from omiczoo.models.mixl.gaussians import from_gaussians
from omiczoo.preprocessing.scale import Scale
from omiczoo.report.charts import Chart, Drawing, Profiles, cluster_profiles, criterion_chart
from omiczoo.results.labelled import draw_coordinates, scalars, stored_table
from omiczoo.validation.errors import InputError, listing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from omiczoo.report.page import Section

_MOST_POINTWISE = 5e7  # draws times genes


class MixLFit(EMFit):
    """Clusters of genes, the tree that joins them, and the coefficients that describe them.

    Clusters count from 1. Those with the same `parent` share their profile in the first level.
    Cluster 0, if there is one, holds the genes that fit no other.
    After `posterior()`, estimates are posterior means.
    """

    title: ClassVar[str] = "MIX_L"
    _form: ClassVar[Form]

    @property
    def assignments(self) -> pd.DataFrame:
        """Each gene's most probable `cluster`, its `probability`, and that cluster's `parent`."""
        return tables.assignments(self.groups)

    @property
    def probabilities(self) -> pd.DataFrame:
        """Genes by clusters, with a column 0 if the fit can leave genes unassigned."""
        return stored_frame(self.groups["estimates"]["probability"])

    @property
    def means(self) -> pd.DataFrame:
        """Clusters by conditions. A pattern starts at 0, and is in its own standard deviations."""
        return self._reported(tables.means(self.groups))

    @property
    def covariances(self) -> xr.DataArray:
        """Clusters by conditions by conditions."""
        return self.groups["components"]["covariance"].mean(["chain", "draw"])

    @property
    def coefficients(self) -> pd.DataFrame:
        """A row for each coefficient that is not zero: `cluster`, `term`, `estimate`, `meaning`."""
        return self._reported(tables.coefficients(self.groups))

    @property
    def differences(self) -> pd.DataFrame:
        """A row for each `cluster` and later `level`, tested against the replicates' spread.

        `effect` is the largest difference of the cluster's genes from the reference, at `time`, and
        `mean_effect` the average over times. `f`, `p` and `fdr` test all times together. Where they
        are missing, `untested` says why.
        """
        return self._reported(tables.differences(self.groups))

    @property
    def tree(self) -> pd.DataFrame:
        """Clusters by levels. Clusters with the same number at a level share its profile."""
        return self._reported(tables.tree(self.groups))

    @property
    def search(self) -> pd.DataFrame:
        """Every model that was tried, with the best BIC of its starts."""
        return stored_table(self.groups["search"])

    @property
    def starts(self) -> pd.DataFrame:
        """Where each independent start of the chosen size and covariance ended, best first.

        `agreement` is the adjusted Rand index between its clusters and the final ones.
        """
        return stored_table(self.groups["starts"])

    def summary(self) -> pd.DataFrame:
        """One row for each cluster: its size, stability, differences, relatives and description."""
        return self._reported(tables.summary(self.groups))

    def predict(self, data: Any, *, samples: Any = None) -> pd.DataFrame:
        """Assign new genes to the clusters. Conditions that `data` lacks count as missing."""
        values = self._arrange(data, samples)
        return tables.assignments(self.groups, self._probabilities(values))

    def score(self, data: Any, *, samples: Any = None) -> float:
        """The mean log-likelihood of each new gene that has a value. Higher is better.

        That of a pattern is relative to independent noise, which scores 0.
        """
        values = self._arrange(data, samples).dropna(how="all").to_numpy()
        values = values[self._form.has_likelihood(values)]
        if not len(values):
            raise InputError(f"The new data have no {self.settings.cluster_by}s to score.")
        total, draws = np.full(len(values), -np.inf), 0
        for log_likelihood, _ in self._score(values, AVERAGED_DRAWS):
            total, draws = np.logaddexp(total, log_likelihood), draws + 1
        return float(np.mean(total) - np.log(draws))

    def simulate(self, *, seed: int = 0) -> Matrix:
        """Draw as many genes again, with one sample for each condition and the same gaps.

        With patterns, each gene also keeps its baseline and amplitude.
        """
        observed = self.groups["observed_data"]["expression"]
        values = self.predictive(1, seed, prior=False)["expression"][0, 0]
        frame = stored_frame(values.where(observed.notnull()))
        conditions = stored_conditions(self.groups)
        return as_samples(frame, conditions, self.settings)

    def intervals(self, probability: float = 0.95) -> pd.DataFrame:
        """`coefficients`, with the `lower` and `upper` ends of central posterior intervals."""
        return tables.intervals(self.groups, self._tails(probability))

    def program_arguments(self) -> dict[str, Any]:
        """The keywords with which `omiczoo.models.mixl.program.program` is this fit's model."""
        from omiczoo.models.mixl.gaussians import find_gaps
        from omiczoo.models.mixl.program import make_layout

        model, values = self.groups["constant_data"], self._values[~self._aside]
        layout = make_layout(*stored_model(self.groups), self._form.variant(model))
        return {"layout": layout, "values": values, "gaps": find_gaps(values), "genes": len(values)}

    def _reported(self, table: pd.DataFrame) -> pd.DataFrame:
        """With no clusters, the arrays hold the single one that lost, which is no finding."""
        return table if self.metrics["clusters"] else table.iloc[:0]

    @property
    def _values(self) -> np.ndarray:
        return self.groups["observed_data"]["expression"].values

    @property
    def _replicated(self) -> bool:
        most = self.groups["constant_data"]["replicates"].max()
        return "replicates" in self.groups and bool(most > 1)

    @property
    def _aside(self) -> np.ndarray:
        return self._form.set_aside(self._values, self.groups["constant_data"])

    @property
    def _scale(self) -> Scale:
        return Scale.from_json(self.groups["observed_data"].attrs.get("scale"))

    def _arrange(self, data: Any, samples: Any) -> pd.DataFrame:
        matrix, settings = self._scale.apply(as_matrix(data, samples)), self.settings
        conditions = stored_conditions(self.groups)
        known = conditions.index
        sheet = name_conditions(
            matrix,
            settings.level,
            settings.time,
            block=settings.block if settings.block and matrix.has_factor(settings.block) else None,
            level_order=list(conditions["level"]),
            time_order=list(conditions["time"]),
            shared_time=settings.shared_time,
        )
        values = average_replicates(matrix, sheet)
        if len(unknown := values.columns.difference(known)):
            raise InputError(
                f"{matrix.source} has conditions that the fit has not seen: {listing(unknown)}. "
                f"Keep only samples of {listing(known, 12)}."
            )
        if len(absent := known.difference(values.columns)):
            notify(
                f"{matrix.source} has no sample of {listing(absent)}, so those count as missing."
            )
        return values.reindex(columns=known)

    def _score(self, values: np.ndarray, most: int | None) -> Iterator[tuple[np.ndarray, ...]]:
        run, room = self._run(), max(self.settings._sizes) + 1
        with run.scope():
            mixtures = stored_mixtures(self.groups, most)
            yield from score_all(
                self._form, mixtures, self.groups["constant_data"], values, run, room
            )

    def _probabilities(self, values: pd.DataFrame) -> pd.DataFrame:
        total = sum(part for _, part in self._score(values.to_numpy(), AVERAGED_DRAWS))
        probabilities = total / np.sum(total, axis=1, keepdims=True)
        return labelled(self._form, probabilities, values.index, self.groups["constant_data"])

    def _sample(self, sampling: Sampling, run: Run) -> Sampled:
        from omiczoo.mixl.posterior import sample_posterior

        if not self.metrics["clusters"]:
            raise InputError("This fit found no clusters, so there is nothing to sample.")
        draws, groups = sample_posterior(self.groups, self.program_arguments(), sampling, run)
        observed = stored_frame(groups["observed_data"]["expression"])
        estimates = assignment_group(replace(self, groups=groups)._probabilities(observed))
        return Sampled(draws, groups | {"estimates": estimates}, scalars(groups["posterior"]))

    def findings(self) -> list[str]:
        return [
            *findings.findings(self._form, self.settings, self.groups, self.metrics, self._names),
            str(self._scale),
        ]

    def _brief(self) -> "Section":
        summary = self.summary().rename(columns={"differs": f"FDR under {ALPHA}"})
        return super()._brief()._replace(summary=summary.drop(columns=["weight", "description"]))

    def _charts(self) -> dict[str, Drawing]:
        search = {"bic": criterion_chart(self.search, "bic", "covariance")}
        if not self.metrics["clusters"]:
            return {**search}
        observed = stored_frame(self.groups["observed_data"]["expression"])
        genes = observed[self._form.has_likelihood(self._values)]
        table = cluster_profiles(
            self._form.displayed(genes),
            self.assignments["cluster"][genes.index],
            stored_conditions(self.groups),
        )
        x, colour = (
            ("time", "level") if self.settings.time or not self.settings.level else ("level", None)
        )
        profiles = Chart(
            "Each cluster's median, with a band that holds the middle half of its genes. Click a "
            "cluster for its genes.",
            table,
            "lines",
            x,
            "median",
            colour,
            "cluster",
            interval=("lower", "upper"),
            xlabel=getattr(self.settings, x) or "sample",
            ylabel=self._form.quantity,
        )
        return {"profiles": profiles, **search}

    def _profiles(self) -> Profiles:
        conditions, replicates = (
            stored_conditions(self.groups),
            self.groups.get("replicates", xr.Dataset()),
        )
        values = stored_frame(self.groups["observed_data"]["expression"])
        if "value" in replicates:
            values = pd.DataFrame(
                replicates["value"].values, values.index, replicates["sample"].values
            )
            conditions = conditions.loc[replicates["condition_of"].values].set_axis(values.columns)
        x = "time" if self.settings.time or not self.settings.level else "level"
        return Profiles(
            values, conditions.assign(x=conditions[x], group=conditions["level"]), "log expression"
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        return {
            "assignments": self.assignments.reset_index(),
            "clusters": self.summary().reset_index(),
            "coefficients": self.intervals() if self._sampled else self.coefficients,
            "differences": self.differences,
            "means": self.means.reset_index(allow_duplicates=True),
            "search": self.search,
        }

    def plots(self) -> dict[str, Callable[..., "Figure"]]:
        from omiczoo.mixl import plots

        if not self.metrics["clusters"]:
            return {"bic": partial(plots.bic, self.settings, self.groups)}
        drawn: list[Callable[..., Figure]] = [plots.tree, plots.bic]
        if self._replicated and len(self.differences):
            drawn.insert(0, plots.differences)
        if self._sampled and len(self.coefficients):
            drawn.append(plots.intervals)
        first = partial(plots.profiles, self._form, self.settings, self.groups)
        return {"profiles": first} | {
            plot.__name__: partial(plot, self.settings, self.groups) for plot in drawn
        }

    def _diagnostics(self) -> dict[str, pd.DataFrame]:
        differences = self.differences
        shown = {"Differences from the first level": differences} if len(differences) else {}
        shown |= {
            "The best models": self.search.nsmallest(10, "bic").reset_index(drop=True),
            "Independent starts": self.starts,
        }
        return shown | self._slowest_to_mix()

    def _likelihood_basis(self) -> tuple[str, np.ndarray]:
        # Which level comes first is a setting, so each gene's values are put in order of size.
        return f"{self._form.basis} averaged over replicates", np.sort(self._values, axis=1)

    def _pointwise(self) -> xr.Dataset | None:
        observed, sizes = self.groups["observed_data"], self.groups["posterior"].sizes
        shape = sizes["chain"], sizes["draw"], observed.sizes["id"]
        if not self._sampled or np.prod(shape) > _MOST_POINTWISE:
            return None
        values = np.reshape([part for part, _ in self._score(self._values, None)], shape)
        coords = draw_coordinates(*shape[:2]) | {"id": observed["id"].values}
        pointwise = xr.Dataset({"expression": (("chain", "draw", "id"), values)}, coords)
        # A gene that was not fitted is no observation.
        return pointwise.isel(id=~np.isnan(self._values).all(axis=1) & ~self._aside)

    def predictive(self, draws: int, seed: int, *, prior: bool) -> xr.Dataset:
        observed, run = self.groups["observed_data"]["expression"], self._run(seed)
        check_memory(16 * draws * observed.size, what="That many predictive draws")
        with run.scope():
            if prior:
                from numpyro.infer import Predictive

                from omiczoo.models.mixl.program import program

                arguments = self.program_arguments() | {"values": None, "genes": len(observed)}
                values = Predictive(program, num_samples=draws)(run.key(), **arguments)[
                    "expression"
                ]
            else:
                mixtures = stored_mixtures(self.groups)
                chosen = take(mixtures, run.generator().integers(len(mixtures.weights), size=draws))
                parameters = from_gaussians(chosen)
                variant = self._form.variant(self.groups["constant_data"])
                values = [
                    variant.sample(run.key(draw), take(parameters, draw), len(observed))[0]
                    for draw in range(draws)
                ]
        values = self._form.like(np.array(values), stored_frame(observed))
        coords = draw_coordinates(1, draws) | {
            name: observed[name].values for name in observed.dims
        }
        return xr.Dataset({"expression": (list(coords), values[None])}, coords)
