"""A table as its occupied cells, for methods that never build the whole of it."""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

MISSING = -1

Term = tuple[int, ...]  # the positions of some factors

Codes = Int[np.ndarray, "factor row"]
Zero = dict[int, int]  # a combination that cannot occur: some factors, each with a level


def parts(terms: Iterable[Term]) -> list[Term]:
    """The smallest hierarchical model that holds the terms, lowest order first."""
    subsets = (itertools.combinations(t, size + 1) for t in terms for size in range(len(t)))
    return sorted(set(itertools.chain(*subsets)), key=lambda term: (len(term), term))


class Rows(NamedTuple):
    codes: Int[np.ndarray, "factor row"]  # each factor's level, or MISSING
    counts: Int[np.ndarray, " row"]
    levels: tuple[int, ...]

    @property
    def total(self) -> int:
        return int(self.counts.sum())

    def take(self, kept: np.ndarray) -> "Rows":
        return Rows(np.ascontiguousarray(self.codes[:, kept]), self.counts[kept], self.levels)

    def observed(self, factors: Sequence[int]) -> "Rows":
        """The rows in which none of `factors` is missing."""
        kept = (self.codes[list(factors)] != MISSING).all(axis=0)
        return self if kept.all() else self.take(kept)

    def margin(self, factor: int) -> np.ndarray:
        """The count of each level."""
        return np.bincount(self.codes[factor] + 1, self.counts, self.levels[factor] + 1)[1:]

    def strata(self, factors: Sequence[int]) -> tuple[Int[np.ndarray, " row"], int]:
        """Number the combinations of `factors` that occur, and count them."""
        keys, size = np.zeros(len(self.counts), np.int64), 1
        for factor in factors:
            if size > 2**50:
                keys, size = _renumber(keys, size)
            keys = keys * (self.levels[factor] + 1) + (self.codes[factor] + 1)
            size *= self.levels[factor] + 1
        return _renumber(keys, size)

    def collapse(self, factors: Sequence[int]) -> tuple["Rows", Int[np.ndarray, " row"]]:
        """Merge the rows that agree in `factors`, and say which each went into.

        The other factors keep the levels of an arbitrary one of the merged rows.
        """
        stratum, size = self.strata(factors)
        example = np.zeros(size, int)
        example[stratum] = np.arange(len(stratum))
        counts = np.bincount(stratum, self.counts, size).astype(np.int64)
        return self.take(example)._replace(counts=counts), stratum

    def sample(self, most: int, generator: np.random.Generator) -> "Rows":
        """About `most` of the observations, if there are more rows than that."""
        if len(self.counts) <= most:
            return self
        counts = generator.binomial(self.counts, most / self.total)
        return self._replace(counts=counts).take(counts > 0)


def _renumber(keys: np.ndarray, size: int) -> tuple[np.ndarray, int]:
    if size > 8 * len(keys):
        distinct, numbers = np.unique(keys, return_inverse=True)
        return numbers, len(distinct)
    seen = np.cumsum(np.bincount(keys, minlength=size) > 0)
    return seen[keys] - 1, int(seen[-1])


class Likelihood(NamedTuple):
    log_probability: Float[np.ndarray, " row"]
    standard_error: Float[np.ndarray, " row"]  # 0 where it is exact
