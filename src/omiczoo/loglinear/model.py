"""The sparse log-linear model: the way from a table to a fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from omiczoo.core.model import Model
from omiczoo.inference.loglinear.ordering import find_network
from omiczoo.inference.runtime import Run
from omiczoo.io.checks import notify
from omiczoo.io.coerce import as_table
from omiczoo.loglinear.estimate import Estimate, term_sizes
from omiczoo.loglinear.evidence import weigh_evidence
from omiczoo.loglinear.fit import LogLinearFit
from omiczoo.loglinear.penalised import fit_penalised
from omiczoo.loglinear.prepare import tabulate
from omiczoo.loglinear.sampled import fit_sampled
from omiczoo.loglinear.settings import LogLinearSettings
from omiczoo.loglinear.storage import assemble, assemble_wide
from omiczoo.loglinear.tables import Tables, WideTables
from omiczoo.loglinear.wide import fit_wide
from omiczoo.loglinear.wide_sampled import MAX_COEFFICIENTS
from omiczoo.validation.errors import InputError

_HINTS = 10  # of a fit's larger terms, which the search for a graph tries whole


@dataclass(frozen=True, kw_only=True)
class LogLinear(LogLinearSettings, Model[Tables | WideTables, LogLinearFit]):
    """Find which factors of a sparse contingency table interact (Dahinden et al. 2006).

    Attributes:
        method: "level-l1", "l1", "relaxed", "relaxed-hierarchical" or "l2" trace a penalised
            path. "bayes", "ssvs" and "hierarchical" sample a posterior.
        max_order: the most factors in a term. By default, all.
        penalty: λ for each observation, or several values to choose from. By default,
            cross-validation searches the whole path.
        folds: the parts into which cross-validation deals the observations.
        slab_variance: the prior variance σ² of a coefficient. By default each term has its own,
            with an inverse-gamma prior.
        by: a column whose levels are libraries, such as tissues. Each is fitted apart.
        structural_zeros: combinations that cannot occur, such as [{"exon1": "0", "exon2": "0"}],
            or a DataFrame or file with one in each row.
        chains: independent Markov chains.
        warmup: sweeps that each chain discards.
        draws: draws that each chain keeps.
        fdr: the false discovery rate of the graph's edges.
        wide: whether to fit without building the full table. By default, "level-l1" and "ssvs" do
            so when it is too large or has missing levels.

    Example:
        >>> fit = LogLinear(method="hierarchical").fit("table.tsv")  # doctest: +SKIP
        >>> fit.generators()  # doctest: +SKIP
    """

    fit_class = LogLinearFit

    def prepare(self, data: Any, samples: Any) -> Tables | WideTables:
        tables = tabulate(as_table(data, samples), self)
        wide = isinstance(tables, WideTables)
        totals = [tables.rows(library).total for library in range(len(tables.libraries))]
        if (wide or self._cross_validates) and min(totals) < 2:
            place = (
                f" where {self.by} is {tables.libraries[np.argmin(totals)]!r}" if self.by else ""
            )
            raise InputError(
                f"{tables.source} has one observation{place}, which is too few to cross-validate. "
                "Use the method 'l1' with one penalty (--lambda), or 'hierarchical'."
            )
        if wide and self._samples and self._order(tables) == 1:
            raise InputError(
                "On a wide table the method 'ssvs' samples only interactions, and this model has "
                "none. Raise max_order (--max-order), or use the method 'level-l1'."
            )
        unused = ("folds",) * (not wide) if self._samples else ("chains", "warmup", "draws")
        for setting in unused:
            if getattr(self, setting) != getattr(LogLinear, setting):
                notify(f"The method {self.method!r} does not use {setting}. Leave it out.")
        return tables

    def memory(self, prepared: Tables | WideTables) -> int:
        libraries = len(prepared.libraries)
        if isinstance(prepared, WideTables):
            # Copies of the indicators of all levels, and of one regression's design and folds.
            each_cell = 5 * sum(prepared.shape) + 8 * (self.folds + 1) * max(prepared.shape) + 512
            draws = self._samples * libraries * self.chains * self.draws
            return 8 * (
                each_cell * len(prepared.counts)
                + 4 * draws * min(MAX_COEFFICIENTS, sum(prepared.shape) ** 2)
            )
        cells, coefficients = prepared.design.cells, len(self._terms(prepared).columns)
        if self._samples:
            working = self.chains * coefficients * (8 * libraries * self.draws + 10 * coefficients)
        else:  # a dozen arrays for each fold, and two copies of a path's solutions
            working = 12 * (self.folds + 1) * cells + 100 * coefficients
        return 8 * (working + 20 * libraries * cells)

    def estimate(self, prepared: Tables | WideTables, run: Run) -> LogLinearFit:
        libraries = range(len(prepared.libraries))
        if isinstance(prepared, WideTables):
            wide = [fit_wide(self, prepared, library, run) for library in libraries]
            groups, outcome = assemble_wide(prepared, wide)
        else:
            full = [self._fit_full(prepared, library, run) for library in libraries]
            groups, outcome = assemble(prepared, self._terms(prepared), full)
        return LogLinearFit.from_run(self, run, groups, **outcome)

    def _fit_full(self, tables: Tables, library: int, run: Run) -> Estimate:
        estimate = (fit_sampled if self._samples else fit_penalised)(self, tables, library, run)
        terms, rows = self._terms(tables), tables.rows(library)
        sizes = np.abs(term_sizes(terms, estimate.coefficients.mean(axis=(0, 1))))
        larger = np.flatnonzero(estimate.selected & (terms.orders > 2))
        hints = [*map(tables.term, terms.codes[larger[np.argsort(-sizes[larger])[:_HINTS]]])]
        network = find_network(rows, run.generator(5), hints)
        evidence = weigh_evidence(tables, rows, network, self, hints)
        return estimate._replace(records=estimate.records | evidence)
