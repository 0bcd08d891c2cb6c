"""MBASIC, from data to a fit."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from omiczoo.core.model import Model
from omiczoo.inference.mbasic import procedure
from omiczoo.inference.mbasic.baselines import TREE_UNITS
from omiczoo.inference.mbasic.layout import Observations, is_tabulated
from omiczoo.inference.mbasic.selection import Options
from omiczoo.inference.runtime import Run
from omiczoo.mbasic.checks import require_possible
from omiczoo.mbasic.findings import diagnose
from omiczoo.mbasic.fit import MBASICFit
from omiczoo.mbasic.prepare import Prepared, prepare
from omiczoo.mbasic.settings import MBASICSettings
from omiczoo.mbasic.storage import lay_out


class _Task(NamedTuple):
    """The parts of `Prepared` that every process needs."""

    observations: Observations
    ties: np.ndarray
    covariate: str | None
    measured: int


@dataclass(frozen=True, kw_only=True)
class MBASIC(MBASICSettings, Model[Prepared, MBASICFit]):
    """Infer each locus's state in each condition, and cluster the loci by those states.

    Args:
        family: "lognormal", "negbin", "binomial", "observed", "student-t", "beta-binomial", or
            your own `Family`.
        clusters: one number, or several to choose among.
        states: how many states a locus can be in.
        condition: the sample sheet's column or columns that replicates agree in.
        singletons: how loci outside every cluster are modelled: "integrated", "free" or "none".
        tie: columns of the sheet. A cluster may be constant wherever one of them is.
        criterion: "bic" or "aic".
        components: the number of mixture components in each state above the lowest, or one
            number for every state.
        min_count: the least count of any state above the lowest. For "negbin" only.
        method: "joint", or a two-stage baseline: "pe-mc", "se-mc" or "se-hc".
        similar_to: ids of loci, against which the result's `similar.tsv` ranks all others.
        starts: how many k-means starts come before the split and merge moves.
        tolerance: EM stops once a step gains less log-likelihood than this for each locus.
        max_iterations: the limit for each model's last run of EM.
    """

    name: ClassVar[str] = "mbasic"
    fit_class = MBASICFit
    _splits_rows: ClassVar[bool] = True

    def prepare(self, data: Any, samples: Any) -> Prepared:
        return prepare(self, data, samples)

    def memory(self, prepared: Prepared) -> int:
        cells, emission = prepared.observations.cells, self._spec(prepared.covariate).emission
        (samples, loci), clusters = cells.value.shape, max(self.clusters)
        conditions = len(prepared.conditions)
        each = 28 * samples * (1 + (cells.covariate is not None)) + 32 * clusters
        each += 8 * conditions * (self.states + 1)
        if self.singletons == "free":
            each += 8 * self.states * (2 * len(self.clusters) + 2 * clusters * len(self.tie) + 20)
        fixed = 16 * clusters**2 * conditions * self.states + 5 * 10**8
        if is_tabulated(emission):
            fixed += 200 * samples * sum(emission.components) * len(np.unique(cells.value[0]))
        if self.method == "se-hc":
            fixed += 8 * min(loci, TREE_UNITS) ** 2
        return loci * each + fixed

    def _search(self, prepared: Any, run: Run) -> Any:
        observations, ties, covariate, measured = run.from_first(
            _Task, lambda: _Task(*(getattr(prepared, name) for name in _Task._fields))
        )
        spec = self._spec(None if covariate is None else str(covariate))
        penalty = np.log(measured) / 2 if self.criterion == "bic" else 1.0
        limits = self.starts, self.tolerance, self.max_iterations
        options = Options(self.clusters, ties, penalty, *limits)
        return procedure.fit(spec, self.method, observations, options, run)

    def estimate(self, prepared: Prepared, run: Run) -> MBASICFit:
        outcome = self._search(prepared, run)
        require_possible(self, outcome.units.log_likelihood, prepared.ids)
        groups, metrics = lay_out(self, prepared, outcome)
        converged, warnings = diagnose(self, prepared, outcome)
        return MBASICFit.from_run(
            self, run, groups, converged=converged, warnings=warnings, metrics=metrics
        )
