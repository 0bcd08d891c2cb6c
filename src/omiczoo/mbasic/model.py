"""MBASIC, from data to a fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from omiczoo.core.model import Model
from omiczoo.inference.runtime import Run
from omiczoo.io.coerce import as_matrix
from omiczoo.io.data import Matrix
from omiczoo.mbasic.fit import MBASICFit
from omiczoo.mbasic.form import Form
from omiczoo.mbasic.pattern import estimation as by_pattern
from omiczoo.mbasic.prepare import Prepared
from omiczoo.mbasic.settings import SCALABLE, MBASICSettings
from omiczoo.mbasic.value import estimation as by_value
from omiczoo.preprocessing.intake import Taken

FORMS = {"value": by_value.FORM, "pattern": by_pattern.FORM}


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
            gives each locus a baseline, with the states down, level and up around it. It takes
            no `tie`, `components`, `min_count`, `method` or `control_weight`.
        fold_change: how far from its baseline a locus is up or down, in a fit by pattern.
        depth: the sheet's column of library sizes or size factors, in a fit by pattern. By
            default they are estimated, which assumes that the typical locus does not change.
        offset: a column of the matrix that values are proportional to, or "none". The default,
            "width", is a length column or the span of the coordinates, as far as values follow it.
        covariates: columns of the matrix, such as GC content, that each sample has a trend with.
        control_weight: how closely the lowest state follows a control, from 0 to the paper's 1.
            By default, "lognormal" and "student-t" fit it for each sample, and the others use 1.
        exclude: a BED file, such as a blacklist. Loci that overlap it are left out.
        normalise, size_factors, spike_ins: as in `screen`, for a fit by pattern.
        block: in a fit by pattern, a column such as donor or batch whose effects are taken out.
        formula, term: in a fit by pattern, a design in place of `condition`. The columns behind
            `term`, and those that interact with them, set the conditions. The rest is taken out.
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

    @property
    def _form(self) -> Form:
        return FORMS[self.cluster_by]

    def _take_in(self, matrix: Matrix, replicates: Sequence[str | None]) -> Taken:
        return self._form.take_in(self, matrix, replicates)

    def prepare(self, data: Any, samples: Any) -> Prepared:
        return self._form.prepare(self, as_matrix(data, samples, annotation=self._annotation))

    def memory(self, prepared: Prepared) -> int:
        clusters = max(self.clusters)
        fixed = 16 * clusters**2 * len(prepared.conditions) * self.states + 5 * 10**8
        return 32 * clusters * len(prepared.ids) + fixed + self._form.memory(self, prepared)

    def _search(self, prepared: Any, run: Run) -> Any:
        return self._form.search(self, prepared, run)

    def estimate(self, prepared: Prepared, run: Run) -> MBASICFit:
        return self._form.estimate(self, prepared, run)
