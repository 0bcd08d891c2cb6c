"""The result of MBASIC."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from omiczoo.core.posterior import EMFit
from omiczoo.inference.mbasic.observations import Observations
from omiczoo.inference.runtime import Run
from omiczoo.io.data import Matrix
from omiczoo.mbasic import prediction, tables
from omiczoo.mbasic.checks import require_ids
from omiczoo.mbasic.coordinates import bed_files
from omiczoo.mbasic.family import Family
from omiczoo.mbasic.storage import read_coordinates
from omiczoo.report.charts import (
    Chart,
    Drawing,
    Heatmap,
    Profiles,
    cluster_profiles,
    criterion_chart,
    small_multiples,
)
from omiczoo.results.labelled import labels
from omiczoo.validation.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class MBASICFit(EMFit):
    """Clusters of loci, and each locus's state in each condition.

    States count from 1, in order of their means. Wherever a `state` is not given, it is the
    highest. Clusters count from 1, the largest first, and 0 marks a singleton. In a fit by
    pattern, the states are down, level and up, and the unchanged loci follow the last cluster.
    """

    title: ClassVar[str] = "MBASIC"

    @property
    def assignments(self) -> pd.DataFrame:
        """Each locus's most probable `cluster`, and its `probability`."""
        return tables.assignments(self.groups["estimates"])

    @property
    def probabilities(self) -> pd.DataFrame:
        """Each locus's probability of being a singleton (column 0) and of each cluster."""
        return tables.membership(self.groups["estimates"])

    @property
    def calls(self) -> pd.DataFrame:
        """Each locus's most probable state in each condition."""
        probability = self.groups["estimates"]["state_probability"]
        return tables.by_condition(probability, probability.values.argmax(axis=-1) + 1)

    @property
    def error_rates(self) -> pd.DataFrame:
        """The posterior probability that each of the `calls` is wrong."""
        probability = self.groups["estimates"]["state_probability"]
        return tables.by_condition(probability, 1 - probability.values.max(axis=-1))

    @property
    def changes(self) -> pd.DataFrame:
        """In a fit by pattern, each locus's posterior mean log2 fold change from its average."""
        raise InputError("A fit by value has no changes. Fit with cluster_by='pattern'.")

    @property
    def replicates(self) -> pd.DataFrame:
        """How well the states that one replicate gives agree with those of another."""
        return tables.replicates(self.groups)

    @property
    def signal(self) -> pd.DataFrame:
        """The normalised signal: the highest state's share of the likelihood, without clusters."""
        raise InputError("A fit by pattern has no normalised signal. Use its changes.")

    @property
    def distributions(self) -> pd.DataFrame:
        """The fitted parameters of each sample, state and component."""
        raise NotImplementedError

    @property
    def search(self) -> pd.DataFrame:
        """Every model that was tried, in both phases."""
        return tables.selection(self.groups["search"], self.settings.tie)

    def states(self, state: int | None = None) -> pd.DataFrame:
        """Each locus's probability of a state in each condition."""
        return tables.in_state(self.groups["estimates"]["state_probability"], state)

    def profiles(self, state: int | None = None) -> pd.DataFrame:
        """Each cluster's probability of a state in each condition: the paper's w."""
        return tables.profiles_in_state(self.groups, state)

    def summary(self) -> pd.DataFrame:
        """One row for each cluster, and row 0 for the singletons."""
        raise NotImplementedError

    def similar(self, locus: str, *, state: int | None = None) -> pd.DataFrame:
        """Rank all other loci by their pseudo-binary similarity to one: a soft Jaccard index."""
        states = self.states(state)
        require_ids([str(locus)], states.index, "this fit")
        return tables.similar(states, str(locus), self.assignments["cluster"])

    def predict(self, data: Any, *, samples: Any = None) -> pd.DataFrame:
        """Assign new loci, measured in the same samples."""
        estimates, _ = self._describe(data, samples)
        return tables.assignments(estimates)

    def predict_states(
        self, data: Any, *, samples: Any = None, state: int | None = None
    ) -> pd.DataFrame:
        """Like `states`, for new loci."""
        return tables.in_state(self._describe(data, samples)[0]["state_probability"], state)

    def score(self, data: Any, *, samples: Any = None) -> float:
        """The mean log-likelihood of each new locus. Higher is better."""
        return float(self._describe(data, samples)[1].mean(dtype=float))

    def simulate(self, *, seed: int = 0) -> Matrix:
        """Draw new loci, with the fitted data's controls or totals and its missing cells."""
        return prediction.as_data(self.groups, self._draw(1, self._run(seed))[0])

    def with_family(self, family: Family) -> Self:
        """Give a loaded fit the code of its own family, to predict, simulate or sample."""
        if not isinstance(family, Family) or family != self.settings.family:
            raise InputError(
                f"This fit was made with the family {self.settings._to_json()['family']!r}. "
                "Give a Family with that name and those parameters."
            )
        return replace(self, settings=replace(self.settings, family=family))

    def intervals(self, probability: float = 0.95) -> pd.DataFrame:
        """Each parameter's posterior mean and central interval, for a fit from `posterior`."""
        return self._intervals(self._tails(probability))

    def program_arguments(self) -> dict[str, Any]:
        """The keywords with which `omiczoo.models.mbasic.program.program` is this fit's model."""

        prediction.require_code(self.settings)
        return deepcopy(self._arguments())

    def _describe(self, data: Any, samples: Any) -> tuple[xr.Dataset, np.ndarray]:
        return prediction.describe(
            self.settings, self.groups, self._assess, data, samples, self._run()
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        files = {"assignments": self.assignments, "states": self.states()}
        if self.settings.states > 2:
            files["calls"] = self.calls
        files |= self._own_tables()
        if self.settings.family != "observed":
            files["distributions"] = self.distributions
        if "replicates" in self.groups:
            files["replicates"] = self.replicates
        files["clusters"] = self.summary()
        files["profiles"] = self._profile_table()
        files["search"] = self.search
        if targets := self.settings.similar_to:
            files["similar"] = pd.concat({id: self.similar(id) for id in targets}, names=["target"])
        if self._sampled:
            files["intervals"] = self.intervals()
        return {
            stem: table.reset_index(allow_duplicates=True, drop=table.index.names == [None])
            for stem, table in files.items()
        }

    def _files(self) -> dict[str, str]:
        if (loci := read_coordinates(self.groups)) is None:
            return {}
        return bed_files(loci, self.assignments, self._class_names)

    def _bound(
        self, drawn: dict[str, Callable[..., "Figure"]], *, compared: bool
    ) -> dict[str, Callable[..., "Figure"]]:
        """Bind a form's plots to this fit. `compared` says that there was a choice of models."""
        from omiczoo.mbasic.plots import selection

        drawn |= {"selection": selection} if compared else {}
        return {kind: partial(draw, self.settings, self.groups) for kind, draw in drawn.items()}

    def _cluster_charts(
        self, values: pd.DataFrame, ylabel: str, centre: float | None
    ) -> dict[str, Drawing]:
        """`values` are loci by conditions."""
        clusters, search = self.assignments["cluster"], self.search
        table = cluster_profiles(values, clusters, pd.DataFrame({"condition": values.columns}))
        kinds = ", ".join(
            f"{n} holds the {kind}"
            for n, kind in self._class_names.items()
            if n in set(clusters.unique())
        )
        means = values.groupby(clusters.to_numpy()).mean().rename_axis("cluster")
        charts: dict[str, Drawing] = {
            "clusters": Heatmap(
                "Each cluster's mean. Click a row for its loci."
                + f" Cluster {kinds}." * bool(kinds),
                means,
                ylabel,
                centre,
            ),
            "profiles": Chart(
                "Each cluster's median, with a band that holds the middle half of its loci.",
                table,
                "lines",
                "condition",
                "median",
                interval=("lower", "upper"),
                xlabel="",
                ylabel=ylabel,
                **small_multiples("cluster", len(means)),
            ),
        }
        if search["clusters"].nunique() > 1:
            charts["selection"] = criterion_chart(search, self.settings.criterion)
        return charts

    def _profiles(self) -> Profiles:
        constants, observed = self.groups["constant_data"], self.groups["observed_data"]
        values = pd.DataFrame(
            observed["values"].values, labels(observed, "locus"), labels(observed, "sample")
        )
        samples = pd.DataFrame({"x": constants["sample_condition"].values}, values.columns)
        return Profiles(values, samples, "value, as it was given")

    def _diagnostics(self) -> dict[str, pd.DataFrame]:
        shown = {"Agreement of replicates": self.replicates} if "replicates" in self.groups else {}
        shown["Models tried"] = self.search
        if self.settings.family != "observed":
            shown["Distributions"] = self.distributions
        return shown | self._slowest_to_mix()

    def _likelihood_basis(self) -> tuple[str, np.ndarray]:
        data = prediction.as_data(self.groups, self.groups["observed_data"]["values"].values)
        values = data.values if data.control is None else data.values.where(data.control.notna())
        kind, table = self._explained(values, data.totals)
        return kind, table.sort_index(axis=1).sort_index(kind="stable").to_numpy(float)

    def predictive(self, draws: int, seed: int, *, prior: bool) -> xr.Dataset:
        values = (self._draw_from_prior if prior else self._draw)(draws, self._run(seed))
        observed = self.groups["observed_data"]["values"]
        template = observed.expand_dims(chain=[0], draw=np.arange(draws))
        return template.copy(data=values[None]).to_dataset()

    def _draw_from_prior(self, count: int, run: Run) -> np.ndarray:
        import jax
        from numpyro.infer import Predictive

        from omiczoo.models.mbasic.program import program

        arguments = self.program_arguments() | {"values": None}
        with run.scope():
            predictive = partial(Predictive(program, num_samples=count), **arguments)
            values = jax.jit(predictive)(run.key())["values"]
        return prediction.like_observed(self.settings, self.groups, np.asarray(values))

    # What each form supplies, besides `_sample`, `findings` and `plots`.

    @property
    def _class_names(self) -> dict[int | None, str]:
        """The numbers that stand for something other than a cluster."""
        return {0: "singletons"}

    def _profile_table(self) -> pd.DataFrame:
        return tables.profiles(self.groups["posterior"])

    def _own_tables(self) -> dict[str, pd.DataFrame]:
        raise NotImplementedError

    def _assess(self, observations: Observations, run: Run) -> tuple[dict[str, Any], np.ndarray]:
        """The variables of `estimates` for any loci, and their log-likelihoods."""
        raise NotImplementedError

    def _draw(self, count: int, run: Run) -> np.ndarray:
        """Data sets like the fitted one."""
        raise NotImplementedError

    def _arguments(self) -> dict[str, Any]:
        raise NotImplementedError

    def _intervals(self, tails: list[float]) -> pd.DataFrame:
        raise NotImplementedError

    def _explained(self, values: pd.DataFrame, totals: Any) -> tuple[str, pd.DataFrame]:
        """What the likelihood is of."""
        raise NotImplementedError
