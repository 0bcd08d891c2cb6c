"""The result of MBASIC by pattern."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from omiczoo.core.posterior import Sampled, Sampling
from omiczoo.inference.mbasic.observations import Observations
from omiczoo.inference.mbasic.pattern import procedure
from omiczoo.inference.mbasic.pattern.levels import scaling
from omiczoo.inference.runtime import Run
from omiczoo.mbasic import prediction, tables
from omiczoo.mbasic.fit import MBASICFit
from omiczoo.mbasic.pattern import tables as own_tables
from omiczoo.mbasic.pattern.findings import sentences
from omiczoo.mbasic.pattern.storage import locus_variables, read_fitted
from omiczoo.mbasic.storage import read_covariate, read_observations
from omiczoo.models.mbasic.pattern.simulate import simulate_patterns
from omiczoo.report.charts import Drawing

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class PatternFit(MBASICFit):
    form: ClassVar[str] = "pattern"

    @property
    def changes(self) -> pd.DataFrame:
        return tables.per_locus(self.groups["estimates"], "change")

    @property
    def distributions(self) -> pd.DataFrame:
        return own_tables.noise(self.groups)

    @property
    def _class_names(self) -> dict[int | None, str]:
        return own_tables.class_names(self.groups)

    def _arguments(self) -> dict[str, Any]:
        from omiczoo.mbasic.pattern.posterior import program_arguments

        return program_arguments(self.settings, self.groups)

    def _sample(self, sampling: Sampling, run: Run) -> Sampled:
        from omiczoo.mbasic.pattern.posterior import sample

        return sample(self.settings, self.groups, sampling, run)

    def summary(self) -> pd.DataFrame:
        return own_tables.clusters(self.groups)

    def findings(self) -> list[str]:
        return sentences(self.settings, self.groups)

    def plots(self) -> dict[str, Callable[..., "Figure"]]:
        from omiczoo.mbasic.pattern import plots

        drawn: dict[str, Callable[..., Figure]] = {
            "patterns": plots.patterns,
            "loci": plots.changes,
            "profiles": plots.directions,
        }
        return self._bound(drawn, compared=len(self.settings.clusters) > 1)

    def _charts(self) -> dict[str, Drawing]:
        return self._cluster_charts(self.changes, "log2 fold change", 0)

    def _own_tables(self) -> dict[str, pd.DataFrame]:
        return {"error_rates": self.error_rates, "changes": self.changes}

    def _profile_table(self) -> pd.DataFrame:
        return own_tables.profiles(self.groups)

    def _assess(self, observations: Observations, run: Run) -> tuple[dict[str, Any], np.ndarray]:
        model, classes = self.settings, self.groups["posterior"].sizes["cluster"]
        fitted = read_fitted(self.groups)
        loci, _ = procedure.apply(model._logged, model.fold_change, fitted, observations, run)
        return locus_variables(loci, classes), loci.log_likelihood

    def _draw(self, count: int, run: Run) -> np.ndarray:
        """Each locus keeps its baseline, and draws its changes anew."""
        fitted, observations = read_fitted(self.groups), read_observations(self.groups)
        noise, mixtures = fitted.noise, run.cast(fitted.draws or [fitted.mixture])
        baseline, variance = (
            self.groups["estimates"]["baseline"].values,
            (noise.counting, noise.dispersion),
        )
        known = run.cast(
            (baseline, observations.design.condition, scaling(noise, observations), variance)
        )
        with run.scope():
            draws = [
                simulate_patterns(
                    self.settings._logged, run.key(at), mixtures[at % len(mixtures)], *known
                )
                for at in range(count)
            ]
        values = np.stack([np.asarray(each.values).T for each in draws])
        return prediction.like_observed(self.settings, self.groups, values)

    def _intervals(self, tails: list[float]) -> pd.DataFrame:
        return own_tables.intervals(self.groups, tails)

    def _explained(self, values: pd.DataFrame, totals: Any) -> tuple[str, pd.DataFrame]:
        """The likelihood is that of the estimated levels, which depend on all of these."""
        model = self.settings
        depths = model.depth or model.size_factors or model.spike_ins
        given = [read_covariate(self.groups), depths, *model.covariates, model.block, model.term]
        given.append(model.normalise if model.normalise != "tmm" else None)
        parts = ", ".join([model.family, *filter(None, given)])
        return (
            f"each locus's changes by {model.formula or ':'.join(model.condition)} ({parts})",
            values,
        )
