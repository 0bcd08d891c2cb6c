"""MIX_L: the way from a matrix to its fit."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from omiczoo.core.model import Model
from omiczoo.inference.mixl.problem import Problem, make_problem
from omiczoo.inference.mixl.search import Found, Search
from omiczoo.inference.runtime import Run
from omiczoo.io.checks import notify, warn_if_raw_counts
from omiczoo.io.coerce import as_matrix
from omiczoo.mixl.conditions import average_replicates, name_conditions
from omiczoo.mixl.designs import Terms, make_terms
from omiczoo.mixl.findings import covariance_warnings, search_warnings
from omiczoo.mixl.fit import MixLFit
from omiczoo.mixl.settings import MixLSettings
from omiczoo.mixl.storage import search_groups
from omiczoo.models.mixl.structure import COVARIANCES
from omiczoo.validation.errors import InputError, listing

_LARGEST = 1e100  # so that squares and their sums are finite


class Prepared(NamedTuple):
    values: pd.DataFrame  # genes by conditions
    sheet: pd.DataFrame  # each sample's level, time and condition
    terms: Terms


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
            the best of those by BIC.
        sparse: hold at zero the coefficients that the data do not support. By default on, except
            in a plain mixture: one level, with design "I" or "identity".
        starts: independent starts at each size, and proposals in each round of split and merge.
        groupings: ways of joining clusters that are tried at each step (B).
        tolerance: the last fit stops once the log-likelihood per gene moves by less than this.
        max_iterations: the limit on each run of EM.
    """

    fit_class = MixLFit
    _splits_rows: ClassVar[bool] = True

    def prepare(self, data: Any, samples: Any) -> Prepared:
        matrix = as_matrix(data, samples)
        sheet = name_conditions(matrix, self.level, self.time)
        values = average_replicates(matrix, sheet)
        terms = make_terms(self.design, sheet, self.time)
        _check_values(values, max(self._sizes), matrix.source)
        warn_if_raw_counts(matrix)
        return Prepared(values, sheet, terms)

    def memory(self, prepared: Prepared) -> int:
        genes, conditions = prepared.values.shape
        leaves = max(*self._sizes, 8)
        # Features are held on the host and on the device; every model tried keeps its parameters.
        per_gene = 2 * (conditions + 1) ** 2 + 8 * conditions + 8 * leaves
        kept = len(COVARIANCES) * len(self._sizes) * (self.starts + leaves)
        return 8 * (genes * per_gene + kept * leaves * conditions**2)

    def _search(self, prepared: Prepared | None, run: Run) -> tuple[Problem, Found]:
        values = prepared and prepared.values.dropna(how="all").to_numpy()
        problem = make_problem(values, prepared and prepared.terms.design, run, max(self._sizes))
        plain = problem.design.levels == 1 and self.design in ("I", "identity")
        search = Search(
            problem,
            starts=self.starts,
            groupings=self.groupings,
            sparse=not plain if self.sparse is None else self.sparse,
            tolerance=self.tolerance,
            max_iterations=self.max_iterations,
        )
        forms = COVARIANCES if self.covariance == "auto" else [self.covariance]
        return problem, search.run(forms, self._sizes)

    def estimate(self, prepared: Prepared, run: Run) -> MixLFit:
        problem, found = self._search(prepared, run)
        if found.best.failed:
            distance = (prepared.values - prepared.values.median()).abs().max(axis=1)
            raise InputError(
                "In every fit, a cluster shrank to a few genes, so there is no result. Ask for "
                "fewer clusters, try another covariance, or check the genes with the most "
                f"outlying values: {listing(distance.nlargest(3).index)}."
            )
        groups = search_groups(*prepared, problem, found, max(self._sizes))
        best, agreement = found.best, groups["starts"]["agreement"].dropna("start").values
        metrics = {
            "log_likelihood": best.log_likelihood,
            "parameters": best.parameters,
            "bic": best.bic,
            "clusters": best.state.structure.leaves,
            "parents": best.state.structure.nodes[0],
            "covariance": best.state.structure.form,
            "start_agreement": np.mean(agreement) if len(agreement) else None,
        }
        warnings = [*search_warnings(self, groups), *covariance_warnings(groups)]
        return MixLFit.from_run(
            self, run, groups, converged=best.converged, warnings=warnings, metrics=metrics
        )


def _check_values(values: pd.DataFrame, clusters: int, source: str) -> None:
    blank = values.isna()
    genes, conditions = int((~blank).any(axis=1).sum()), values.shape[1]
    if blank.all().any():
        raise InputError(
            f"{source} has no values for {listing(values.columns[blank.all()])}. "
            "Remove those samples from the matrix and the sheet."
        )
    if clusters > genes:
        raise InputError(
            f"There are more clusters ({clusters}) than genes with values ({genes}) in {source}. "
            "Ask for fewer clusters."
        )
    if genes < conditions + 2:
        raise InputError(
            f"{source} has {genes} genes with values, and {conditions} conditions need at least "
            f"{conditions + 2}. Add genes, or check that genes are in rows."
        )
    if (values.min() == values.max()).all():
        raise InputError(
            f"All genes in {source} have the same values, so there is nothing to cluster."
        )
    if not 1 / _LARGEST < np.nanmax(np.abs(values.to_numpy())) < _LARGEST:
        raise InputError(
            f"The values in {source} are too large or too small to square. Rescale them."
        )
    if len(empty := values.index[blank.all(axis=1)]):
        notify(
            f"Some genes have no values ({len(empty):,}: {listing(empty, 3)}). They do not affect "
            "the fit, and are listed under the largest cluster, with its weight as their "
            "probability. Leave them out of later analyses."
        )
