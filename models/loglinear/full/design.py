"""The design of a log-linear model, applied without ever being built.

Cells are numbered as in a C-ordered array with one axis for each factor. So are the columns of
the design: along each axis, 0 is the constant and 1, 2, ... are polynomial contrasts. A column
belongs to the term made of the factors at which it is not constant. A term is written as a code
with one bit for each factor, the first factor highest.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Int

from omiczoo.models.loglinear.contrasts import contrasts

Vector = TypeVar("Vector", np.ndarray, jax.Array)

# Factors are merged into matrices of up to this size: smaller ones waste passes over the table,
# and larger ones arithmetic.
_BLOCK = 16


@cache
def _blocks(levels: tuple[int, ...]) -> list[np.ndarray]:
    # Merging from the last factor leaves any small block first, where it costs least.
    blocks = [contrasts(levels[-1])]
    for size in reversed(levels[:-1]):
        if size * len(blocks[0]) <= _BLOCK:
            blocks[0] = np.kron(contrasts(size), blocks[0])
        else:
            blocks.insert(0, contrasts(size))
    return blocks


def _kronecker(blocks: list[np.ndarray], vector: Vector) -> Vector:
    """Multiply by a Kronecker product, one axis at a time, without transposing the vector."""
    xp, before = vector.__array_namespace__(), 1
    block: np.ndarray
    for block in blocks[:-1]:
        # Unless the matrix is repeated for each batch, XLA transposes the vector after all.
        repeated = xp.broadcast_to(xp.asarray(block, dtype=vector.dtype), (before, *block.shape))
        vector = repeated @ vector.reshape(before, len(block), -1)
        before *= len(block)
    return (vector.reshape(before, -1) @ blocks[-1].T.astype(vector.dtype)).reshape(-1)


@dataclass(frozen=True)
class Design:
    """The square design X of the saturated model. Its methods take NumPy or JAX vectors."""

    levels: tuple[int, ...]

    @property
    def cells(self) -> int:
        return math.prod(self.levels)

    @property
    def binary(self) -> bool:
        return max(self.levels) == 2

    def to_cells(self, coefficients: Vector) -> Vector:
        """X β: the log-probability of each cell, up to a constant."""
        return _kronecker(_blocks(self.levels), coefficients)

    def to_columns(self, values: Vector) -> Vector:
        """X′ r: the product of each column with one value for each cell."""
        return _kronecker([block.T for block in _blocks(self.levels)], values)

    @cached_property
    def codes(self) -> Int[np.ndarray, " column"]:
        """The term of each column."""
        bits = [np.arange(size) > 0 for size in self.levels]
        return reduce(lambda codes, bit: (2 * codes[:, None] + bit).ravel(), bits, np.zeros(1, int))

    @cached_property
    def orders(self) -> Int[np.ndarray, " column"]:
        """The number of factors in each column's term."""
        return np.bitwise_count(self.codes)


@dataclass(frozen=True)
class Terms:
    """The terms of up to `max_order` factors, lowest order first, and their coefficients.

    The constant is left out, since the other coefficients fix it.
    """

    design: Design
    max_order: int

    @cached_property
    def columns(self) -> Int[np.ndarray, " coefficient"]:
        """Each coefficient's column in the design. Those of one term are adjacent."""
        orders = self.design.orders
        columns = np.flatnonzero((orders > 0) & (orders <= self.max_order))
        return columns[np.lexsort((-self.design.codes[columns], orders[columns]))]

    @cached_property
    def starts(self) -> Int[np.ndarray, " term"]:
        """Each term's first coefficient."""
        return np.flatnonzero(np.diff(self.design.codes[self.columns], prepend=0))

    @cached_property
    def widths(self) -> Int[np.ndarray, " term"]:
        """Each term's number of coefficients, d_a."""
        return np.diff(self.starts, append=len(self.columns))

    @cached_property
    def codes(self) -> Int[np.ndarray, " term"]:
        return self.design.codes[self.columns[self.starts]]

    @cached_property
    def orders(self) -> Int[np.ndarray, " term"]:
        return np.bitwise_count(self.codes).astype(int)

    @cached_property
    def owners(self) -> Int[np.ndarray, " coefficient"]:
        """Each coefficient's term."""
        return np.repeat(np.arange(len(self)), self.widths)

    @cached_property
    def below(self) -> Int[np.ndarray, "factor term"]:
        """The term that is left when a factor is taken away, or `len(self)` if none is."""
        return self._toggled(present=True)

    @cached_property
    def above(self) -> Int[np.ndarray, "factor term"]:
        """The term that is made when a factor is added, or `len(self)` if none is."""
        return self._toggled(present=False)

    def _toggled(self, present: bool) -> np.ndarray:
        factors = len(self.design.levels)
        position = np.full(2**factors, len(self))
        position[self.codes] = np.arange(len(self))
        bits = 1 << np.arange(factors)[:, None]
        return np.where((self.codes & bits > 0) == present, position[self.codes ^ bits], len(self))

    @cached_property
    def _sources(self) -> np.ndarray:
        sources = np.full(self.design.cells, len(self.columns), np.int32)
        sources[self.columns] = np.arange(len(self.columns))
        return sources

    def __len__(self) -> int:
        return len(self.starts)

    def to_cells(self, coefficients: Vector) -> Vector:
        xp = coefficients.__array_namespace__()
        padded = xp.concat([coefficients, xp.zeros(1, dtype=coefficients.dtype)])
        return self.design.to_cells(padded[self._sources])

    def to_coefficients(self, values: Vector) -> Vector:
        return self.design.to_columns(values)[self.columns]

    def totals(self, values: Vector) -> Vector:
        """Add up one value for each coefficient to one for each term."""
        if self.design.binary:
            return values
        if isinstance(values, np.ndarray):
            return np.add.reduceat(values, self.starts, axis=-1)
        return jax.ops.segment_sum(values, self.owners, len(self), indices_are_sorted=True)

    def spread(self, values: Vector) -> Vector:
        """Give each coefficient the value of its term."""
        return values if self.design.binary else values[..., self.owners]
