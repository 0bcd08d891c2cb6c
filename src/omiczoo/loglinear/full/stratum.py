"""One library of a fit to the full table."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy.special import rel_entr

from omiczoo.loglinear.full.tables import FullTables
from omiczoo.loglinear.predictive import Statistics, compare
from omiczoo.loglinear.stratum import Stratum, and_list
from omiczoo.models.loglinear.full import hierarchy
from omiczoo.models.loglinear.full.density import Prior
from omiczoo.models.loglinear.full.design import Terms
from omiczoo.models.loglinear.full.simulate import (
    cell_log_probabilities,
    draw_coefficients,
    draw_counts,
)
from omiczoo.models.loglinear.rows import MISSING, Codes, Likelihood, Rows

Replicate = tuple[Float[np.ndarray, " cell"], Int[np.ndarray, " cell"]]

_NAMED_GAPS = 12


@dataclass(frozen=True)
class FullStratum(Stratum):
    density_name = "Log-posterior"

    tables: FullTables

    @property
    def counts(self) -> np.ndarray:
        return self.tables.counts[self.index]

    @cached_property
    def _terms(self) -> Terms:
        return self.tables.terms(self.settings)

    def estimates(self) -> tuple[pd.DataFrame, Bool[np.ndarray, "term factor"]]:
        names = ["term", "order", "estimate", "inclusion", "lower", "upper", "selected"]
        stored, bits = self.groups["estimates"], 1 << np.arange(len(self.tables.levels))[::-1]
        table = pd.DataFrame({n: self.values("estimates", n) for n in names if n in stored})
        return table, np.array([stored["code"].values & bit > 0 for bit in bits]).T

    def pairs(self) -> pd.DataFrame:
        pairs = super().pairs()
        if "orders" not in self.groups:
            return pairs
        included = self.values("latent", "included")
        holds = dict(zip(self.tables.factors, self.estimates()[1].T, strict=True))
        ends = zip(pairs["first"], pairs["second"], strict=True)
        shares = [included[..., holds[a] & holds[b]].any(axis=-1).mean() for a, b in ends]
        return pairs.assign(inclusion=np.array(shares, float))

    def draws(self) -> Float[np.ndarray, "chain draw coefficient"]:
        # The layout sets the order of summation, which must not change when a fit is loaded.
        return np.ascontiguousarray(self.values(self._coefficient_group, "coefficient"))

    def coefficients(self) -> pd.DataFrame:
        names = self.values(self._coefficient_group, "contrast")
        return pd.DataFrame({"contrast": names, "estimate": self.draws().mean(axis=(0, 1))})

    @property
    def _coefficient_group(self) -> str:
        return "latent" if "latent" in self.groups else "posterior"

    def probabilities(self, codes: Codes) -> Float[np.ndarray, " row"]:
        """Summed over the levels of any factor that is missing."""
        table = self.values("estimates", "probability").reshape(self.tables.shape)
        gaps, found = (1 << np.arange(len(codes))) @ (codes == MISSING), np.empty(codes.shape[1])
        for rows in pd.Series(gaps).groupby(gaps).indices.values():
            margin = table.sum(tuple(np.flatnonzero(codes[:, rows[0]] == MISSING)), keepdims=True)
            found[rows] = margin[tuple(codes[:, rows])]
        return found

    def likelihood(self, codes: Codes, generator: np.random.Generator) -> Likelihood:
        # A possible cell can underflow to zero, but it is not infinitely surprising.
        logs = np.log(np.maximum(self.probabilities(codes), np.finfo(float).tiny))
        return Likelihood(logs, np.zeros_like(logs))

    def replicates(
        self, draws: int, generator: np.random.Generator, prior: Prior | None = None
    ) -> Iterator[Replicate]:
        """Cell probabilities from the fit, or from `prior`, each with a table drawn from them."""
        if prior:
            rows = iter(draw_coefficients(generator, prior, draws))
        else:
            kept = np.concatenate(self.draws())
            rows = (kept[index] for index in generator.integers(len(kept), size=draws))
        # A large penalised fit stores only some coefficients, but all its probabilities.
        probabilities = self.values("estimates", "probability")
        for row in rows:
            if prior or "latent" in self.groups:
                probabilities = np.exp(
                    cell_log_probabilities(self._terms, row, self.tables.possible)
                )
            yield probabilities, draw_counts(generator, probabilities, self.counts.sum())

    def simulate(self, generator: np.random.Generator) -> Rows:
        _, counts = next(self.replicates(1, generator))
        return Rows(
            self.tables.codes(np.flatnonzero(counts)), counts[counts > 0], self.tables.shape
        )

    def check(self, draws: int, generator: np.random.Generator) -> pd.DataFrame:
        def statistics(probabilities: np.ndarray, counts: np.ndarray) -> Statistics:
            occupied = counts > 0
            return {
                "deviance": 2
                * rel_entr(counts[occupied], counts.sum() * probabilities[occupied]).sum(),
                "empty cells": np.sum(self.tables.possible & ~occupied),
                "cells seen once": np.sum(counts == 1),
                "largest count": counts.max(),
            }

        drawn = self.replicates(draws, generator)
        return compare([(statistics(p, self.counts), statistics(p, counts)) for p, counts in drawn])

    def pointwise(self) -> Float[np.ndarray, "chain draw observation"]:
        """Each observation's log-probability, with the observations in the order of their cells."""
        occupied = np.flatnonzero(self.counts)
        logs = np.apply_along_axis(
            lambda row: cell_log_probabilities(self._terms, row, self.tables.possible)[occupied],
            -1,
            self.draws(),
        )
        return logs.repeat(self.counts[occupied], axis=-1)

    def models(self, most: int) -> pd.DataFrame:
        included, codes = self.values("latent", "included"), self.values("estimates", "code")
        packed = np.packbits(included.reshape(-1, len(codes)), axis=1)
        models, visits = np.unique(packed, axis=0, return_counts=True)
        rows = []
        for index in np.argsort(-visits, kind="stable")[:most]:
            held = codes[np.unpackbits(models[index], count=len(codes)).astype(bool)]
            rows.append((*self._write(held), len(held), visits[index] / len(packed), visits[index]))
        return pd.DataFrame(
            rows, columns=["generators", "without", "terms", "probability", "draws"]
        )

    def _write(self, held: np.ndarray) -> tuple[str, str]:
        """A model's generators, and the terms of its closure that it lacks."""
        factors, codes = len(self.tables.levels), self.values("estimates", "code")
        generators = " + ".join(map(self.tables.name, hierarchy.generators(held, factors)))
        gaps = codes[hierarchy.closure(held, factors)[codes] & ~np.isin(codes, held)]
        without = and_list(map(self.tables.name, gaps), _NAMED_GAPS)
        return generators or "(no terms)", without
