"""The result of MBASIC."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from omiczoo.core.posterior import EMFit, Sampled, Sampling
from omiczoo.inference.runtime import Run
from omiczoo.io.data import Matrix
from omiczoo.mbasic import findings, pattern_findings, prediction, tables
from omiczoo.mbasic.checks import require_ids
from omiczoo.mbasic.coordinates import bed_files
from omiczoo.mbasic.family import Family
from omiczoo.mbasic.storage import read_coordinates, read_covariate
from omiczoo.models.mbasic.density import Spec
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
        if not self.settings._by_pattern:
            raise InputError("A fit by value has no changes. Fit with cluster_by='pattern'.")
        return tables.per_locus(self.groups["estimates"], "change")

    @property
    def replicates(self) -> pd.DataFrame:
        """How well the states that one replicate gives agree with those of another."""
        return tables.replicates(self.groups)

    @property
    def signal(self) -> pd.DataFrame:
        """The normalised signal: the highest state's share of the likelihood, without clusters."""
        if self.settings._by_pattern:
            raise InputError("A fit by pattern has no normalised signal. Use its changes.")
        return tables.per_locus(self.groups["estimates"], "signal")

    @property
    def distributions(self) -> pd.DataFrame:
        """The fitted parameters of each sample, state and component."""
        if self.settings._by_pattern:
            return tables.noise(self.groups)
        return tables.distributions(self.groups, self._spec.emission)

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
        return tables.clusters(self.groups)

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
        return prediction.as_data(
            self.groups, prediction.draw(self.settings, self.groups, 1, self._run(seed))[0]
        )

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
        return tables.intervals(
            self.groups["posterior"], self._spec.emission, self._tails(probability)
        )

    def program_arguments(self) -> dict[str, Any]:
        """The keywords with which `omiczoo.models.mbasic.program.program` is this fit's model."""
        from omiczoo.mbasic.posterior import program_arguments

        prediction.require_code(self.settings)
        return deepcopy(program_arguments(self.settings, self.groups))

    @property
    def _spec(self) -> Spec:
        return self.settings._spec(read_covariate(self.groups))

    def _describe(self, data: Any, samples: Any) -> tuple[xr.Dataset, np.ndarray]:
        return prediction.describe(self.settings, self.groups, data, samples, self._run())

    def _sample(self, sampling: Sampling, run: Run) -> Sampled:
        from omiczoo.mbasic.posterior import sample

        return sample(self.settings, self.groups, sampling, run)

    def findings(self) -> list[str]:
        module = pattern_findings if self.settings._by_pattern else findings
        return module.sentences(self.settings, self.groups)

    def tables(self) -> dict[str, pd.DataFrame]:
        files = {"assignments": self.assignments, "states": self.states()}
        if self.settings.states > 2:
            files["calls"] = self.calls
        if self.settings._by_pattern:
            files |= {"error_rates": self.error_rates, "changes": self.changes}
        elif self.settings.family != "observed":
            files["signal"] = self.signal
        if self.settings.family != "observed":
            files["distributions"] = self.distributions
        if "replicates" in self.groups:
            files["replicates"] = self.replicates
        files["clusters"] = self.summary()
        files["profiles"] = tables.profiles(self.groups["posterior"])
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
        return bed_files(loci, self.assignments, tables.class_names(self.groups))

    def plots(self) -> dict[str, Callable[..., "Figure"]]:
        from omiczoo.mbasic import plots

        drawn: dict[str, Callable[..., Figure]] = {"profiles": plots.profiles, "loci": plots.loci}
        if self.settings._by_pattern:
            drawn = {"patterns": plots.patterns, "loci": plots.changes, "profiles": plots.profiles}
        elif self.settings.family != "observed":
            drawn["distributions"] = plots.distributions
            if covariate := read_covariate(self.groups):
                drawn[covariate] = plots.against_covariate
        if self.groups["search"].sizes["model"] > 1 + self.settings._by_pattern:
            drawn["selection"] = plots.selection
        return {kind: partial(draw, self.settings, self.groups) for kind, draw in drawn.items()}

    def _diagnostics(self) -> dict[str, pd.DataFrame]:
        shown = {"Agreement of replicates": self.replicates} if "replicates" in self.groups else {}
        shown["Models tried"] = self.search
        if self.settings.family != "observed":
            shown["Distributions"] = self.distributions
        return shown | self._slowest_to_mix()

    def _likelihood_basis(self) -> tuple[str, np.ndarray]:
        if self.settings.method.startswith("se-"):
            kind, table = "estimated states", self.calls.where(self.signal.notna())
        else:
            observations = prediction.as_data(
                self.groups, self.groups["observed_data"]["values"].values
            )
            kind, table = "the values of each locus", observations.values
            if observations.totals is not None:
                kind, table = "counts given their totals", pd.concat([table, observations.totals])
            elif observations.control is not None:
                table = table.where(observations.control.notna())
            elif self.settings.family == "observed":
                kind = "observed states"
            if (model := self.settings)._by_pattern:
                # Its likelihood is that of the estimated levels, which depend on all of these.
                given = filter(None, [read_covariate(self.groups), model.depth, *model.covariates])
                parts = ", ".join([model.family, *given])
                kind = f"each locus's changes by {':'.join(model.condition)} ({parts})"
        return kind, table.sort_index(axis=1).sort_index(kind="stable").to_numpy(float)

    def predictive(self, draws: int, seed: int, *, prior: bool) -> xr.Dataset:
        if prior:
            from omiczoo.mbasic.posterior import draw_from_prior

            values = draw_from_prior(self.settings, self.groups, draws, self._run(seed))
        else:
            values = prediction.draw(self.settings, self.groups, draws, self._run(seed))
        observed = self.groups["observed_data"]["values"]
        template = observed.expand_dims(chain=[0], draw=np.arange(draws))
        return template.copy(data=values[None]).to_dataset()
