"""MIX_L: the way from a matrix to its fit."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, ClassVar

from omiczoo.core.model import Model
from omiczoo.inference.mixl.problem import Problem, make_problem
from omiczoo.inference.mixl.search import Search
from omiczoo.inference.mixl.solver import Solver
from omiczoo.inference.runtime import Run
from omiczoo.io.coerce import as_matrix
from omiczoo.mixl.differences import assess_differences, gather_evidence
from omiczoo.mixl.findings import fit_warnings, support_warnings
from omiczoo.mixl.fit import MixLFit
from omiczoo.mixl.form import Form
from omiczoo.mixl.pattern.fit import PatternFit
from omiczoo.mixl.preparation import Prepared, prepare
from omiczoo.mixl.replication import halve
from omiczoo.mixl.results import collect
from omiczoo.mixl.settings import MixLSettings
from omiczoo.mixl.support import Support, supported
from omiczoo.mixl.value.fit import ValueFit
from omiczoo.models.mixl.structure import COVARIANCES
from omiczoo.validation.errors import InputError, listing

FITS: dict[str, type[MixLFit]] = {"value": ValueFit, "pattern": PatternFit}


@dataclass(frozen=True, kw_only=True)
class MixL(MixLSettings, Model[Prepared, MixLFit]):
    """Clusters of genes that agree in one level of a factor, and split up in the next.

    The multi-level Gaussian mixture of Jörnsten and Keleş, with sparse cluster means.

    Args:
        level: the sheet's column of cell lines, strains or treatments. The first one in the sheet
            is the reference. Without it, the model is a plain Gaussian mixture.
        time: the sheet's column of times. Samples of one level and time are averaged. With
            neither `level` nor `time`, every sample stands alone.
        clusters: the numbers of clusters (M, the leaves of the tree) to compare by BIC.
        design: "I", "II", "III", "identity", or a matrix of conditions by coefficients.
        covariance: "full", "tied", "scaled" (tied up to a scale), "diagonal", or "auto" for
            the best of those by BIC. With patterns, "auto" is "scaled".
        sparse: hold at zero the coefficients that the data do not support. By default on, except
            in a plain mixture: one level, with design "I" or "identity".
        starts: random starts that check the model that won, and measure its stability.
        groupings: ways of joining clusters that are tried at each step (B).
        tolerance: the last fit stops once the log-likelihood per gene moves by less than this.
        max_iterations: the limit on each run of EM.
        cluster_by: "value", the paper's model, or "pattern", which groups genes by how they change
            across the conditions, whatever their baseline and amplitude.
        background: leave genes that fit no cluster unassigned, in cluster 0. By default, with
            patterns.
        block: the sheet's column of donors or batches, within which levels are compared.
        level_order: the levels to put first, starting with the reference.
        time_order: all the times, if they do not sort by themselves.
        shared_time: a time, such as 0, whose samples are the start of every level.
        permutations: for the test of differences. 0 turns it off.
        subject: the sheet's column of animals or people that are followed over time. The test of
            differences then permutes them whole.
        normalise, size_factors, spike_ins: how counts are scaled between samples, as in `screen`.
    """

    fit_class = MixLFit
    _splits_rows: ClassVar[bool] = True

    @property
    def _replicate_columns(self) -> tuple[str | None, ...]:
        return self.level, self.time

    @property
    def _form(self) -> Form:
        return FITS[self.cluster_by]._form

    def prepare(self, data: Any, samples: Any) -> Prepared:
        return prepare(self, self._form, as_matrix(data, samples))

    def memory(self, prepared: Prepared) -> int:
        genes, conditions = prepared.values.shape
        leaves = max(*self._sizes, 8)
        # Features are held on the host and on the device; every model tried keeps its parameters.
        per_gene = 2 * (conditions + 1) ** 2 + 8 * conditions + 8 * leaves
        kept = len(COVARIANCES) * len(self._sizes) * (self.starts + leaves)
        return 8 * (genes * per_gene + kept * leaves * conditions**2)

    def _search(self, prepared: Prepared | None, run: Run) -> tuple[Problem, Support]:
        problem = make_problem(
            prepared and prepared.values[prepared.fitted].to_numpy(),
            prepared and prepared.terms.design,
            run,
            max(self._sizes) + 1,
            self._form.kernel,
            background=self._form.background if self.background is None else self.background,
        )
        plain = problem.design.levels == 1 and self.design in ("I", "identity")
        search = Search(
            Solver(problem, self._form.kernel.tuning, self.max_iterations),
            starts=self.starts,
            groupings=self.groupings,
            sparse=not plain if self.sparse is None else self.sparse,
            tolerance=self.tolerance,
            prune=self.covariance == "auto",
        )
        forms = self._form.covariances if self.covariance == "auto" else [self.covariance]
        found = search.run(forms, self._sizes)
        if found.best.failed:
            raise InputError(_collapse(prepared))
        halves = prepared and halve(prepared, self._form)
        return problem, supported(search, found, halves, fixed=len(self._sizes) == 1)

    def estimate(self, prepared: Prepared, run: Run) -> MixLFit:
        # The permutations need nothing of the fit, and so use the core that compiling leaves idle.
        with ThreadPoolExecutor(1) as pool:
            samples = prepared.samples[prepared.fitted]
            evidence = pool.submit(
                gather_evidence, self, self._form, samples, prepared.sheet, prepared.screened, run
            )
            problem, support = self._search(prepared, run)
        groups, metrics = collect(self._form, prepared, problem, support)
        if not support.empty:
            groups |= assess_differences(evidence.result(), self._form, prepared, groups)
        centred = prepared.screened is not None and prepared.screened.centred
        warnings = [*support_warnings(self, groups, support.dropped, structured=support.structured)]
        if not support.empty:
            warnings += fit_warnings(self._form, self, groups, metrics, centred=centred)
        converged = support.empty or support.found.best.converged
        return FITS[self.cluster_by].from_run(
            self, run, groups, converged=converged, warnings=warnings, metrics=metrics
        )


def _collapse(prepared: Prepared | None) -> str:
    suspects = ""
    if prepared is not None:
        distance = (prepared.values - prepared.values.median()).abs().max(axis=1)
        suspects = f": {listing(distance.nlargest(3).index)}"
    return (
        "In every fit, a cluster shrank to a few genes, so there is no result. Ask for fewer "
        "clusters, try another covariance, or check the genes with the most outlying "
        f"values{suspects}."
    )
