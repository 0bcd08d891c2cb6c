"""Orthogonal polynomial contrasts, in which every form writes its terms."""

import itertools
from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
from jaxtyping import Float

from omiczoo.models.loglinear.rows import Term


@cache
def contrasts(levels: int) -> Float[np.ndarray, "level degree"]:
    """Orthogonal polynomials on equally spaced levels, each with mean square 1."""
    # The eigenvectors of their recurrence stay orthogonal at any degree, as powers do not.
    degree = np.arange(1, levels)
    recurrence = degree * np.sqrt((levels**2 - degree**2) / (4 * degree**2 - 1))
    vectors = np.linalg.eigh(np.diag(recurrence, -1))[1].T
    return vectors / vectors[:, :1]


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
