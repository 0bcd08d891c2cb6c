"""A recursive log-linear model (Wermuth and Lauritzen 1983), for tables too wide to build.

The factors are in an order, and each is log-linear given those before it:

    p(x) = Π_j p(x_j | x_1 … x_j−1)     log p(x_j | …) = Σ_a X_a(x) β_a − log Z_j(x_1 … x_j−1)

where every term a holds j. Each Z_j sums over one factor's levels, so the likelihood is exact.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import log_softmax, logsumexp

from omiczoo.models.loglinear.design import contrasts
from omiczoo.models.loglinear.rows import MISSING, Rows, Term

Codes = Int[np.ndarray, "factor row"]
Zero = dict[int, int]  # a combination that cannot occur: some factors, each with a level

_COMPLETIONS = 2**20  # of all the incomplete rows together
_FEWEST, _MOST = 32, 4096  # completions of one row
_BLOCK = 2**16  # rows


def along_each_axis(array: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Multiply each axis by its matrix."""
    for matrix in matrices:
        array = np.tensordot(array, matrix, (0, 1))
    return array


def by_term(factors: Term, expansion: np.ndarray) -> Iterator[tuple[Term, np.ndarray]]:
    """Cut up an array whose leading axes each hold a factor's constant and then its contrasts."""
    for kept in itertools.product((False, True), repeat=len(factors)):
        where = tuple(slice(1, None) if keep else 0 for keep in kept)
        yield tuple(itertools.compress(factors, kept)), expansion[where]


def allowed_levels(
    codes: Codes, factor: int, levels: int, zeros: Sequence[Zero]
) -> Bool[np.ndarray, "row level"]:
    """Which levels of a factor each row may take, under the zeros in which it comes last."""
    allowed = np.ones((codes.shape[1], levels), bool)
    for zero in zeros:
        others = [codes[other] == level for other, level in zero.items() if other != factor]
        allowed[:, zero[factor]] &= ~np.all(others, axis=0)
    return allowed


def with_implied(zeros: Sequence[Zero], levels: Sequence[int]) -> list[Zero]:
    """Add the combinations that leave some factor no level, so that no order meets a dead end."""
    closed, grown = list(zeros), True
    while grown:
        grown = False
        for factor in set().union(*closed):
            options = [
                [z for z in closed if z.get(factor) == level] for level in range(levels[factor])
            ]
            for choice in itertools.product(*options):
                pairs = {pair for zero in choice for pair in zero.items() if pair[0] != factor}
                if len(dict(pairs)) == len(pairs) and not any(z.items() <= pairs for z in closed):
                    closed.append(dict(pairs))
                    grown = True
    return closed


def zeros_by_last(zeros: Sequence[Zero], order: Sequence[int]) -> dict[int, list[Zero]]:
    return {f: [zero for zero in zeros if max(zero, key=order.index) == f] for f in order}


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


class Likelihood(NamedTuple):
    log_probability: Float[np.ndarray, " row"]
    standard_error: Float[np.ndarray, " row"]  # 0 where it is exact


@dataclass(frozen=True)
class Recursive:
    levels: tuple[int, ...]
    conditionals: list[Conditional]  # in order

    def draw(self, total: int, generator: np.random.Generator) -> Rows:
        """Split the observations by each factor in turn, so that equal rows stay together."""
        codes, counts = np.zeros((len(self.levels), 1), np.int16), np.array([total])
        for conditional in self.conditionals:
            p = np.exp(conditional.log_probabilities(codes))
            # NumPy gives what rounding leaves over to the last level, which may be impossible.
            rank = np.argsort(p, axis=1)
            split = generator.multinomial(counts, np.take_along_axis(p, rank, axis=1))
            row, place = np.nonzero(split)
            codes, counts = codes.take(row, axis=1), split[row, place]
            codes[conditional.factor] = rank[row, place]
        return Rows(codes, counts, self.levels)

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


def from_decomposable(levels: tuple[int, ...], blocks: dict[Term, np.ndarray]) -> Recursive:
    """Rewrite a hierarchical model in which each factor's earlier neighbours make a term.

    The factors are summed out from the last. Each sum is a function of those neighbours, and so
    adds to their terms.
    """
    blocks, conditionals = dict(blocks), []
    for factor in reversed(range(len(levels))):
        own = Conditional(factor, {term: blocks[term] for term in blocks if term[-1] == factor})
        conditionals.append(own)
        if parents := max(own.coefficients, key=len)[:-1]:
            shape = [levels[parent] for parent in parents]
            codes = np.zeros((len(levels), math.prod(shape)), int)
            codes[list(parents)] = np.indices(shape).reshape(len(shape), -1)
            sums = logsumexp(own.logits(codes), axis=1).reshape(shape)
            expansion = along_each_axis(sums, [contrasts(size).T / size for size in shape])
            for term, share in by_term(parents, expansion):
                blocks[term] = blocks.get(term, 0) + share
            del blocks[()]
    return Recursive(levels, conditionals[::-1])
