"""MBASIC, from data to a fit."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from omiczoo.core.model import Model
from omiczoo.inference.mbasic import pattern_procedure, procedure
from omiczoo.inference.mbasic.baselines import TREE_UNITS
from omiczoo.inference.mbasic.layout import Observations, is_tabulated
from omiczoo.inference.mbasic.selection import Options
from omiczoo.inference.runtime import Run
from omiczoo.mbasic import pattern_findings, pattern_storage, replicates
from omiczoo.mbasic.checks import require_possible
from omiczoo.mbasic.findings import diagnose
from omiczoo.mbasic.fit import MBASICFit
from omiczoo.mbasic.prepare import Prepared, prepare
from omiczoo.mbasic.settings import SCALABLE, MBASICSettings
from omiczoo.mbasic.storage import lay_out
from omiczoo.results.labelled import Groups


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
        cluster_by: "value" is the paper's model, whose states are levels of signal. "pattern"
            gives each locus a baseline, with the states down, level and up around it.
        fold_change: how far from its baseline a locus is up or down, in a fit by pattern.
        depth: the sheet's column of library sizes or size factors, in a fit by pattern. By
            default they are estimated, which assumes that the typical locus does not change.
        offset: a column of the matrix that values are proportional to, or "none". The default,
            "width", is a length column or the span of the coordinates, as far as values follow it.
        covariates: columns of the matrix, such as GC content, that each sample has a trend with.
        control_weight: how closely the lowest state follows a control, from 0 to the paper's 1.
            By default, "lognormal" and "student-t" fit it for each sample, and the others use 1.
        exclude: a BED file, such as a blacklist. Loci that overlap it are left out.
    """

    name: ClassVar[str] = "mbasic"
    fit_class = MBASICFit
    _splits_rows: ClassVar[bool] = True

    @property
    def _replicate_columns(self) -> tuple[str, ...] | None:
        return self.condition if self.family in SCALABLE else None

    @property
    def _annotation_columns(self) -> tuple[str, ...]:
        return self._annotation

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
        if self._by_pattern:
            return loci * (20 * samples + 36 * conditions + 32 * clusters) + fixed
        if is_tabulated(emission):
            fixed += 200 * samples * sum(emission.components) * len(np.unique(cells.value[0]))
        if self.method == "se-hc":
            fixed += 8 * min(loci, TREE_UNITS) ** 2
        return loci * each + fixed

    def _search(self, prepared: Any, run: Run) -> Any:
        if self._by_pattern:
            return None  # it is fitted to a sample of the loci, so other processes add nothing
        observations, ties, covariate, measured = run.from_first(
            _Task, lambda: _Task(*(getattr(prepared, name) for name in _Task._fields))
        )
        spec = self._spec(None if covariate is None else str(covariate))
        penalty = np.log(measured) / 2 if self.criterion == "bic" else 1.0
        limits = self.starts, self.tolerance, self.max_iterations
        options = Options(self.clusters, ties, penalty, *limits)
        return procedure.fit(spec, self.method, observations, options, run)

    def estimate(self, prepared: Prepared, run: Run) -> MBASICFit:
        if self._by_pattern:
            groups, metrics = self._fit_patterns(prepared, run.alone)
            converged, warnings = pattern_findings.diagnose(self, groups)
        else:
            outcome = self._search(prepared, run)
            require_possible(self, outcome.units.log_likelihood, prepared.ids)
            agreement = replicates.of_values(self, prepared, outcome, run)
            groups, metrics = lay_out(self, prepared, outcome, agreement)
            converged, warnings = diagnose(self, prepared, outcome, groups)
        return MBASICFit.from_run(
            self, run, groups, converged=converged, warnings=warnings, metrics=metrics
        )

    def _fit_patterns(self, prepared: Prepared, run: Run) -> tuple[Groups, dict[str, Any]]:
        options = pattern_procedure.Options(
            logged=self._logged,
            sizes=self.clusters,
            singletons=self.singletons != "none",
            fold_change=self.fold_change,
            criterion=self.criterion,
            starts=self.starts,
            tolerance=self.tolerance,
            max_iterations=self.max_iterations,
            depth=prepared.depth,
        )
        outcome = pattern_procedure.fit(prepared.observations, options, run)
        require_possible(self, outcome.loci.log_likelihood, prepared.ids)
        agreement = replicates.of_patterns(self, prepared, outcome.fitted, run)
        p = replicates.permutation_p(self, prepared, outcome.fitted, run)
        return pattern_storage.lay_out(self, prepared, outcome, agreement, p)
