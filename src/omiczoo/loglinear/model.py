"""The sparse log-linear model: the way from a table to a fit."""

import math
from dataclasses import dataclass
from types import ModuleType
from typing import Any

from omiczoo.core.model import Model
from omiczoo.inference.runtime import Run
from omiczoo.io.coerce import as_table
from omiczoo.loglinear.factors import Factors
from omiczoo.loglinear.fit import LogLinearFit
from omiczoo.loglinear.full import estimation as full
from omiczoo.loglinear.full.tables import FullTables
from omiczoo.loglinear.prepare import Cells, find_cells
from omiczoo.loglinear.settings import WIDE_METHODS, LogLinearSettings
from omiczoo.loglinear.wide import estimation as wide
from omiczoo.loglinear.wide.tables import WideTables
from omiczoo.models.loglinear.rows import MISSING
from omiczoo.validation.errors import InputError

_QUICK_CELLS = 2**17  # past this, level-l1 does not build the table
_FORMS = {FullTables: full, WideTables: wide}


@dataclass(frozen=True, kw_only=True)
class LogLinear(LogLinearSettings, Model[Factors, LogLinearFit]):
    """Find which factors of a sparse contingency table interact (Dahinden et al. 2006).

    Attributes:
        method: "level-l1", "l1", "relaxed", "relaxed-hierarchical" or "l2" trace a penalised
            path. "bayes", "ssvs" and "hierarchical" sample a posterior.
        max_order: the most factors in a term. By default, all.
        penalty: λ for each observation, or several values to choose from. By default,
            cross-validation searches the whole path.
        folds: the parts into which cross-validation deals the observations.
        slab_variance: the prior variance σ² of a coefficient. By default each term has its own,
            with an inverse-gamma prior, or in a wide table all share one that is learned.
        by: a column whose levels are libraries, such as tissues. Each is fitted apart.
        structural_zeros: combinations that cannot occur, such as [{"exon1": "0", "exon2": "0"}],
            or a DataFrame or file with one in each row.
        chains: independent Markov chains.
        warmup: sweeps that each chain discards.
        draws: draws that each chain keeps.
        fdr: the false discovery rate of the graph's edges.
        wide: whether to fit without building the full table. By default, "level-l1" and "ssvs" do
            so when it is too large or has missing levels.
        burden: whether the edges allow for each tumour's number of mutations. By default they do
            in a MAF file or a table of 0s and 1s, if the data show that it matters.

    Example:
        >>> fit = LogLinear(method="hierarchical").fit("table.tsv")  # doctest: +SKIP
        >>> fit.generators()  # doctest: +SKIP
    """

    fit_class = LogLinearFit

    def prepare(self, data: Any, samples: Any) -> Factors:
        cells = find_cells(as_table(data, samples), self)
        return self._choose_form(cells).tabulate(self, cells)

    def memory(self, prepared: Factors) -> int:
        return _FORMS[type(prepared)].memory(self, prepared)

    def estimate(self, prepared: Factors, run: Run) -> LogLinearFit:
        return _FORMS[type(prepared)].estimate(self, prepared, run)

    def _choose_form(self, cells: Cells) -> ModuleType:
        if self.wide:
            return wide
        free = self.wide is None and self.method in WIDE_METHODS
        obstacle = full.obstacle(cells.factors, self, (cells.codes == MISSING).any())
        if obstacle and not free:
            other = (
                "leave out wide (--no-wide)"
                if self.method in WIDE_METHODS
                else "use the method 'level-l1' or 'ssvs'"
            )
            raise InputError(f"{obstacle}, or {other}.")
        slow = self.method == "level-l1" and math.prod(cells.factors.shape) > _QUICK_CELLS
        return wide if obstacle or (free and slow) else full
