"""The result of MBASIC by value."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from omiczoo.core.posterior import Sampled, Sampling
from omiczoo.inference.mbasic.observations import Observations
from omiczoo.inference.runtime import Run
from omiczoo.mbasic import tables
from omiczoo.mbasic.fit import MBASICFit
from omiczoo.mbasic.storage import read_covariate, read_spec
from omiczoo.mbasic.value import tables as own_tables
from omiczoo.mbasic.value.findings import sentences
from omiczoo.mbasic.value.prediction import average, draw
from omiczoo.mbasic.value.storage import unit_variables
from omiczoo.models.mbasic.emission import Emission
from omiczoo.report.charts import Drawing

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class ValueFit(MBASICFit):
    form: ClassVar[str] = "value"

    @property
    def signal(self) -> pd.DataFrame:
        return tables.per_locus(self.groups["estimates"], "signal")

    @property
    def distributions(self) -> pd.DataFrame:
        return own_tables.distributions(self.groups, self._emission)

    @property
    def _emission(self) -> Emission:
        return read_spec(self.settings, self.groups).emission

    def _arguments(self) -> dict[str, Any]:
        from omiczoo.mbasic.value.posterior import program_arguments

        return program_arguments(self.settings, self.groups)

    def _sample(self, sampling: Sampling, run: Run) -> Sampled:
        from omiczoo.mbasic.value.posterior import sample

        return sample(self.settings, self.groups, sampling, run)

    def summary(self) -> pd.DataFrame:
        return own_tables.clusters(self.groups)

    def findings(self) -> list[str]:
        return sentences(self.settings, self.groups)

    def plots(self) -> dict[str, Callable[..., "Figure"]]:
        from omiczoo.mbasic.plots import profiles
        from omiczoo.mbasic.value import plots

        drawn: dict[str, Callable[..., Figure]] = {"profiles": profiles, "loci": plots.loci}
        if self.settings.family != "observed":
            drawn["distributions"] = plots.distributions
            if covariate := read_covariate(self.groups):
                drawn[covariate] = plots.against_covariate
        return self._bound(drawn, compared=self.groups["search"].sizes["model"] > 1)

    def _charts(self) -> dict[str, Drawing]:
        return self._cluster_charts(self.states(), "probability of the highest state", None)

    def _own_tables(self) -> dict[str, pd.DataFrame]:
        return {} if self.settings.family == "observed" else {"signal": self.signal}

    def _assess(self, observations: Observations, run: Run) -> tuple[dict[str, Any], np.ndarray]:
        units = average(self.settings, self.groups, observations, run)
        return unit_variables(units), units.log_likelihood

    def _draw(self, count: int, run: Run) -> np.ndarray:
        return draw(self.settings, self.groups, count, run)

    def _intervals(self, tails: list[float]) -> pd.DataFrame:
        return own_tables.intervals(self.groups["posterior"], self._emission, tails)

    def _explained(self, values: pd.DataFrame, totals: Any) -> tuple[str, pd.DataFrame]:
        if self.settings.method.startswith("se-"):
            return "estimated states", self.calls.where(self.signal.notna())
        if totals is not None:
            return "counts given their totals", pd.concat([values, totals])
        observed = self.settings.family == "observed"
        return "observed states" if observed else "the values of each locus", values
