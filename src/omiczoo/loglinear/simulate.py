"""Contingency tables with known interactions."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from omiczoo.core.simulation import Simulation
from omiczoo.io.data import Table
from omiczoo.loglinear.estimate import term_sizes
from omiczoo.loglinear.model import LogLinear
from omiczoo.loglinear.prepare import MAX_CELLS
from omiczoo.loglinear.tables import Tables
from omiczoo.models.loglinear.design import Terms
from omiczoo.models.loglinear.hierarchy import closure
from omiczoo.models.loglinear.simulate import cell_log_probabilities, draw_counts
from omiczoo.validation.arguments import check_number, whole_number
from omiczoo.validation.errors import InputError


def simulate(
    *,
    seed: int = 0,
    factors: int = 5,
    levels: int | Sequence[int] = 2,
    observations: int = 2000,
    order: int = 3,
    strength: float = 0.4,
    libraries: int = 1,
) -> Simulation:
    """The first `order` factors interact fully, and each later one with the factor before it.

    Args:
        seed: the same seed gives the same table.
        factors: how many, named A, B, C, ...
        levels: the number of levels of every factor, or a list with one for each factor.
        observations: in each library.
        order: the number of factors in the largest term. With 1, all are independent.
        strength: the typical norm of a term's coefficients. They range from 3/4 to 5/4 of it.
        libraries: with more than one, a column `library` tells apart tables of the same model.
    """
    shape = _shape(factors, levels)
    order = min(whole_number("order", order), len(shape))
    check_number("strength", strength, 0, 100)
    generator = np.random.default_rng(whole_number("seed", seed, 0))
    names = [str(number + 1) for number in range(whole_number("libraries", libraries))]
    tables = Tables(
        {chr(ord("A") + i): list(map(str, range(size))) for i, size in enumerate(shape)},
        "library" if len(names) > 1 else None,
        names,
        np.zeros((len(names), math.prod(shape)), np.int64),
        np.ones(math.prod(shape), bool),
    )
    terms = Terms(tables.design, order)
    included = _chain(len(shape), order)[terms.codes]
    directions = generator.standard_normal(len(terms.columns))
    sizes = included * strength * generator.uniform(0.75, 1.25, len(terms))
    coefficients = directions * (sizes / np.abs(term_sizes(terms, directions)))[terms.owners]
    probabilities = np.exp(cell_log_probabilities(terms, coefficients, tables.possible))
    for counts in tables.counts:
        counts[:] = draw_counts(
            generator, probabilities, whole_number("observations", observations)
        )

    rows = tables.frame(*np.nonzero(tables.counts)).assign(count=tables.counts[tables.counts > 0])
    truth = pd.DataFrame(
        {"order": terms.orders, "coefficient": term_sizes(terms, coefficients)},
        pd.Index([tables.name(code) for code in terms.codes], name="term"),
    )
    table = Table(rows, source="the simulated table")
    return Simulation(table, truth[included], LogLinear(by=tables.by))


def _shape(factors: int, levels: int | Sequence[int]) -> list[int]:
    # Any 21 factors are past the limit, so no more need be listed.
    count = min(whole_number("factors", factors), 21)
    each = levels if isinstance(levels, Iterable) else [levels] * count
    shape = [whole_number("levels", size, 2) for size in each]
    if not shape or math.prod(shape) > MAX_CELLS:
        raise InputError(f"factors and levels must make from 2 to {MAX_CELLS:,} cells.")
    return shape


def _chain(factors: int, order: int) -> np.ndarray:
    """Mark the codes of the model's terms."""
    first = (2**order - 1) << (factors - order)
    links = [(0b11 if order > 1 else 0b1) << shift for shift in range(factors - order)]
    return closure(np.array([first, *links]), factors)
