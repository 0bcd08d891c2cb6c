"""One library of a fit to a wide table."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from omiczoo.loglinear.evidence import read_term
from omiczoo.loglinear.predictive import Statistics, compare
from omiczoo.loglinear.stratum import Stratum
from omiczoo.loglinear.wide.tables import WideTables
from omiczoo.models.loglinear.rows import MISSING, Codes, Likelihood, Rows, Term
from omiczoo.models.loglinear.wide.density import Conditional, Recursive
from omiczoo.models.loglinear.wide.simulate import draw_rows
from omiczoo.models.loglinear.wide.zeros import zeros_by_last
from omiczoo.validation.errors import InputError

_CHECKED = 1000  # observations in each replicate
_MOST_VALUES = 2 * 10**9  # of a simulated table


@dataclass(frozen=True)
class WideStratum(Stratum):
    density_name = "Log pseudo-likelihood"

    tables: WideTables

    @cached_property
    def model(self) -> Recursive:
        shape, blocks = self.tables.shape, dict[int, dict[Term, np.ndarray]]()
        for text, values in self.records("conditionals").groupby("members", sort=False)["estimate"]:
            term = read_term(str(text))
            blocks.setdefault(term[-1], {})[term] = values.to_numpy().reshape(
                [shape[f] - 1 for f in term]
            )
        zeros = zeros_by_last(self.tables.coded(self.settings.structural_zeros), list(blocks))
        return Recursive(shape, [Conditional(f, blocks[f], zeros[f]) for f in blocks])

    def estimates(self) -> tuple[pd.DataFrame, Bool[np.ndarray, "term factor"]]:
        table = self.records("term_estimates")
        members = np.zeros((len(table), len(self.tables.levels)), bool)
        for row, text in zip(members, table.pop("members"), strict=True):
            row[list(read_term(text))] = True
        return table, members

    def coefficients(self) -> pd.DataFrame:
        return self.records("conditionals").drop(columns="members")

    def likelihood(self, codes: Codes, generator: np.random.Generator) -> Likelihood:
        return self.model.likelihood(codes, generator)

    def simulate(self, generator: np.random.Generator) -> Rows:
        cells = min(self.rows.total, np.prod(self.rows.levels, dtype=float))
        if cells * len(self.rows.levels) > _MOST_VALUES:
            raise InputError(
                f"A table of {self.rows.total:,} observations of these factors may not fit in "
                "memory. To simulate, fit a sample of them."
            )
        return draw_rows(self.model, self.rows.total, generator)

    def replicate_counts(
        self, draws: int, generator: np.random.Generator, prior: bool
    ) -> Int[np.ndarray, "draw cell"]:
        """New counts of the observed cells, from the fit or from its program's prior."""
        codes, counts, _ = self.rows
        # Rows that lack the same factors make one table, of the other factors.
        gaps = np.unique(codes == MISSING, axis=1, return_inverse=True)[1].ravel()
        tables, size = pd.Series(gaps).groupby(gaps).indices.values(), len(self.coefficients())
        logs = self.groups["estimates"]["log_probability"].values[self.tables.owners == self.index]
        drawn = np.zeros((draws, len(counts)), np.int64)
        for row in drawn:
            if prior:
                model = self.model.with_coefficients(generator.standard_normal(size))
                logs = model.likelihood(codes, generator).log_probability
            for cells in tables:
                shares = np.append(np.exp(logs[cells]), 0)  # the last takes the unobserved cells
                shares /= max(shares.sum(), 1)
                row[cells] = generator.multinomial(counts[cells].sum(), shares)[:-1]
        return drawn

    def check(self, draws: int, generator: np.random.Generator) -> pd.DataFrame:
        """Compare samples of the observations with replicates that have the same gaps."""
        rows, size = self.rows, min(self.rows.total, _CHECKED)
        usual = np.array([rows.margin(factor).argmax() for factor in range(len(rows.levels))])

        def statistics(codes: Codes) -> Statistics:
            counts = np.bincount(
                Rows(codes, np.ones(size, int), rows.levels).strata(range(len(codes)))[0]
            )
            unusual = np.sum((codes != usual[:, None]) & (codes != MISSING), axis=0)
            return {
                "occupied cells": len(counts),
                "cells seen once": np.sum(counts == 1),
                "largest count": counts.max(),
                "variance of a row's number of unusual levels": unusual.var(),
            }

        pool, ends, pairs = (
            draw_rows(self.model, size * draws, generator),
            np.cumsum(rows.counts),
            [],
        )
        for cells in generator.permutation(
            np.repeat(np.arange(len(pool.counts)), pool.counts)
        ).reshape(draws, size):
            chosen = generator.choice(rows.total, size, replace=False)
            observed = rows.codes[:, np.searchsorted(ends, chosen, side="right")]
            replicate = np.where(observed == MISSING, MISSING, pool.codes[:, cells])
            pairs.append((statistics(observed), statistics(replicate)))
        return compare(pairs)
