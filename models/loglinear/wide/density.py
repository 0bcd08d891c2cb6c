"""A recursive log-linear model (Wermuth and Lauritzen 1983), for tables too wide to build.

The factors are in an order, and each is log-linear given those before it:

    p(x) = Π_j p(x_j | x_1 … x_j−1)     log p(x_j | …) = Σ_a X_a(x) β_a − log Z_j(x_1 … x_j−1)

where every term a holds j. Each Z_j sums over one factor's levels, so the likelihood is exact.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float
from scipy.special import log_softmax, logsumexp

from omiczoo.models.loglinear.contrasts import along_each_axis, contrasts
from omiczoo.models.loglinear.rows import MISSING, Codes, Likelihood, Term, Zero
from omiczoo.models.loglinear.wide.zeros import allowed_levels

_COMPLETIONS = 2**20  # of all the incomplete rows together
_FEWEST, _MOST = 32, 4096  # completions of one row
_BLOCK = 2**16  # rows


@dataclass(frozen=True)
class Conditional:
    """One factor given the earlier ones. It comes last in each term, as an axis and in the key."""

    factor: int
    coefficients: dict[Term, np.ndarray]  # of the polynomial contrasts
    zeros: Sequence[Zero] = ()

    @cached_property
    def _tables(self) -> dict[Term, np.ndarray]:
        """What each term adds to the logits, at every combination of its levels."""
        return {
            term: along_each_axis(values, [contrasts(size + 1)[:, 1:] for size in values.shape])
            for term, values in self.coefficients.items()
        }

    def logits(self, codes: Codes) -> Float[np.ndarray, "row level"]:
        levels = len(self._tables[self.factor,])
        logits = np.where(allowed_levels(codes, self.factor, levels, self.zeros), 0.0, -np.inf)
        for term, table in self._tables.items():
            cell = np.ravel_multi_index(codes[list(term[:-1])], table.shape[:-1]) if term[1:] else 0
            logits += table.reshape(-1, levels).take(cell, axis=0)
        return logits

    def log_probabilities(self, codes: Codes) -> Float[np.ndarray, "row level"]:
        # A row with no level left is already impossible, by a zero among its earlier factors.
        return log_softmax(np.maximum(self.logits(codes), -1e300), axis=1)


@dataclass(frozen=True)
class Recursive:
    levels: tuple[int, ...]
    conditionals: list[Conditional]  # in order

    def with_coefficients(self, values: Float[np.ndarray, " coefficient"]) -> "Recursive":
        """The same terms with other values, end to end as in the NumPyro program."""
        conditionals, start = [], 0
        for each in self.conditionals:
            blocks = {}
            for term, block in each.coefficients.items():
                blocks[term] = values[start : start + block.size].reshape(block.shape)
                start += block.size
            conditionals.append(replace(each, coefficients=blocks))
        return Recursive(self.levels, conditionals)

    def likelihood(self, codes: Codes, generator: np.random.Generator) -> Likelihood:
        """Each row's probability, summed over the levels of its missing factors.

        The sum is exact where it is short. Otherwise it is estimated by likelihood weighting.
        """
        missing = codes == MISSING
        share = _COMPLETIONS // max(missing.any(axis=0).sum(), 1)
        draws = int(np.clip(share, _FEWEST, _MOST))
        ways = np.exp(np.minimum(np.log(self.levels) @ missing, math.log(2 * draws))).round()
        result = np.zeros((2, codes.shape[1]))
        for size in np.unique(ways).astype(int):
            rows = np.flatnonzero(ways == size)
            for block in np.array_split(rows, -(-len(rows) * min(size, draws) // _BLOCK)):
                if size <= draws:
                    result[0, block] = self._enumerate(codes[:, block], size)
                else:
                    result[:, block] = self._estimate(codes[:, block], draws, generator)
        return Likelihood(*result)

    def _enumerate(self, codes: Codes, ways: int) -> np.ndarray:
        filled, number = codes.repeat(ways, axis=1), np.tile(np.arange(ways), codes.shape[1])
        for row, size in zip(filled, self.levels, strict=True):
            gaps = row == MISSING
            number[gaps], row[gaps] = np.divmod(number[gaps], size)
        return logsumexp(self._log_weights(filled, None).reshape(-1, ways), axis=1)

    def _estimate(self, codes: Codes, draws: int, generator: np.random.Generator) -> Likelihood:
        logs = self._log_weights(codes.repeat(draws, axis=1), generator).reshape(-1, draws)
        mean = logsumexp(logs, axis=1) - math.log(draws)
        variance = np.exp(logs - mean[:, None]).var(axis=1, ddof=1) / draws
        # The log of an unbiased mean falls short by about half its variance.
        return Likelihood(mean + variance / 2, np.sqrt(variance))

    def _log_weights(self, codes: Codes, generator: np.random.Generator | None) -> np.ndarray:
        """The log-probability of the known factors. A generator draws the others into `codes`."""
        total, rows = np.zeros(codes.shape[1]), np.arange(codes.shape[1])
        for conditional in self.conditionals:
            logs, own = conditional.log_probabilities(codes), codes[conditional.factor]
            gaps = own == MISSING
            if generator:
                own[gaps] = np.argmax(logs[gaps] + generator.gumbel(size=logs[gaps].shape), axis=1)
            total += np.where(gaps, 0, logs[rows, own])
        return total
