"""The sparse log-linear model: the way from a table to a fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from omiczoo.core.model import Model
from omiczoo.inference.runtime import Run
from omiczoo.io.checks import notify
from omiczoo.io.coerce import as_table
from omiczoo.loglinear.fit import LogLinearFit
from omiczoo.loglinear.penalised import fit_penalised
from omiczoo.loglinear.prepare import tabulate
from omiczoo.loglinear.sampled import fit_sampled
from omiczoo.loglinear.settings import LogLinearSettings
from omiczoo.loglinear.storage import assemble
from omiczoo.loglinear.tables import Tables
from omiczoo.validation.errors import InputError

MAX_SAMPLED = 1024  # coefficients


@dataclass(frozen=True, kw_only=True)
class LogLinear(LogLinearSettings, Model[Tables, LogLinearFit]):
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

    Example:
        >>> fit = LogLinear(method="hierarchical").fit("table.tsv")  # doctest: +SKIP
        >>> fit.generators()  # doctest: +SKIP
    """

    fit_class = LogLinearFit

    def prepare(self, data: Any, samples: Any) -> Tables:
        tables = tabulate(as_table(data, samples), self.by, self.structural_zeros)
        totals = tables.counts.sum(axis=1)
        if self._cross_validates and totals.min() < 2:
            place = f" where {self.by} is {tables.libraries[totals.argmin()]!r}" if self.by else ""
            raise InputError(
                f"{tables.source} has one observation{place}, which is too few to cross-validate. "
                "Use the method 'l1' with one penalty (--lambda), or 'hierarchical'."
            )
        if self._samples:
            self._check_sampled_size(tables)
        for setting in ("folds",) if self._samples else ("chains", "warmup", "draws"):
            if getattr(self, setting) != getattr(LogLinear, setting):
                notify(f"The method {self.method!r} does not use {setting}. Leave it out.")
        return tables

    def _check_sampled_size(self, tables: Tables) -> None:
        sizes = np.cumsum(np.bincount(tables.design.orders)) - 1
        size = sizes[self._terms(tables).max_order]
        if size > MAX_SAMPLED:
            fits = np.sum(sizes <= MAX_SAMPLED) - 1
            remedy = f"Set max_order (--max-order) to {fits}" if fits else "Merge some levels"
            raise InputError(
                f"This model of {tables.source} has {size:,} coefficients, and a sampler takes "
                f"at most {MAX_SAMPLED:,}. {remedy}, or use the method 'level-l1'."
            )

    def memory(self, prepared: Tables) -> int:
        libraries, cells = prepared.counts.shape
        coefficients = len(self._terms(prepared).columns)
        if self._samples:
            working = self.chains * coefficients * (8 * libraries * self.draws + 10 * coefficients)
        else:  # a dozen arrays for each fold, and two copies of a path's solutions
            working = 12 * (self.folds + 1) * cells + 100 * coefficients
        return 8 * (working + 20 * libraries * cells)

    def estimate(self, prepared: Tables, run: Run) -> LogLinearFit:
        fit_library = fit_sampled if self._samples else fit_penalised
        libraries = range(len(prepared.libraries))
        estimates = [fit_library(self, prepared, library, run) for library in libraries]
        groups, outcome = assemble(prepared, self._terms(prepared), estimates)
        return LogLinearFit.from_run(self, run, groups, **outcome)
