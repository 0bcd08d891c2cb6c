"""Contingency tables with known interactions."""

import math
from collections.abc import Iterable, Sequence
from string import ascii_uppercase

import numpy as np
import pandas as pd

from omiczoo.core.simulation import Simulation
from omiczoo.io.limits import LIMITS
from omiczoo.loglinear.factors import Factors
from omiczoo.loglinear.full.estimation import MAX_CELLS
from omiczoo.loglinear.full.storage import term_sizes
from omiczoo.loglinear.full.tables import FullTables
from omiczoo.loglinear.model import LogLinear
from omiczoo.loglinear.wide.storage import term_size
from omiczoo.models.loglinear.full.design import Design, Terms
from omiczoo.models.loglinear.full.simulate import cell_log_probabilities, draw_counts
from omiczoo.models.loglinear.rows import Rows, Term, parts
from omiczoo.models.loglinear.wide.simulate import draw_rows, from_decomposable
from omiczoo.validation.arguments import check_number, whole_number
from omiczoo.validation.errors import InputError

_WIDE_TERM = 4096  # cells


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
        factors: how many, named A, B, C, ..., or past 26 X1, X2, ...
        levels: the number of levels of every factor, or a list with one for each factor.
        observations: in each library.
        order: the number of factors in the largest term. With 1, all are independent.
        strength: the typical norm of a term's coefficients. They range from 3/4 to 5/4 of it.
        libraries: with more than one, a column `library` tells apart tables of the same model.
    """
    shape = _shape(factors, levels)
    order = min(whole_number("order", order), len(shape))
    if math.prod(shape[:order]) > _WIDE_TERM and math.prod(shape) > MAX_CELLS:
        raise InputError(
            f"The largest term of a wide table may have {_WIDE_TERM:,} cells. Lower order."
        )
    check_number("strength", strength, 0, 100)
    generator = np.random.default_rng(whole_number("seed", seed, 0))
    names = [str(number + 1) for number in range(whole_number("libraries", libraries))]
    labels = ascii_uppercase if len(shape) <= 26 else [f"X{i + 1}" for i in range(len(shape))]
    space = Factors(
        {labels[index]: list(map(str, range(size))) for index, size in enumerate(shape)},
        "library" if len(names) > 1 else None,
        names,
    )
    total = whole_number("observations", observations)
    draw = _full if math.prod(shape) <= MAX_CELLS else _wide
    sizes, drawn = draw(space, order, strength, total, generator)
    codes, counts, _ = zip(*drawn, strict=True)
    owners = np.repeat(np.arange(len(counts)), [*map(len, counts)])
    truth = pd.DataFrame(
        {"order": [*map(len, sizes)], "coefficient": list(sizes.values())},
        pd.Index([*map(space.label, sizes)], name="term"),
    )
    return Simulation(
        space.table(owners, np.hstack(codes), np.hstack(counts)), truth, LogLinear(by=space.by)
    )


def _full(
    space: Factors, order: int, strength: float, total: int, generator: np.random.Generator
) -> tuple[dict[Term, float], list[Rows]]:
    terms, factors = Terms(Design(space.shape), order), len(space.shape)
    model = _chain(factors, order)
    included = np.isin(terms.codes, [sum(1 << factors - 1 - f for f in term) for term in model])
    directions = generator.standard_normal(len(terms.columns))
    sizes = included * strength * generator.uniform(0.75, 1.25, len(terms))
    coefficients = directions * (sizes / np.abs(term_sizes(terms, directions)))[terms.owners]
    possible = np.ones(terms.design.cells, bool)
    probabilities = np.exp(cell_log_probabilities(terms, coefficients, possible))
    counts = np.array([draw_counts(generator, probabilities, total) for _ in space.libraries])
    tables = FullTables(space.levels, space.by, space.libraries, counts, possible)
    truth = dict(zip(model, term_sizes(terms, coefficients)[included], strict=True))
    return truth, [*map(tables.rows, range(len(counts)))]


def _wide(
    space: Factors, order: int, strength: float, total: int, generator: np.random.Generator
) -> tuple[dict[Term, float], list[Rows]]:
    blocks = {}
    for term in _chain(len(space.shape), order):
        direction = generator.standard_normal([space.shape[factor] - 1 for factor in term])
        blocks[term] = (
            direction * strength * generator.uniform(0.75, 1.25) / np.linalg.norm(direction)
        )
    model = from_decomposable(space.shape, blocks)
    truth = {term: float(term_size(block.ravel())) for term, block in blocks.items()}
    return truth, [draw_rows(model, total, generator) for _ in space.libraries]


def _shape(factors: int, levels: int | Sequence[int]) -> list[int]:
    count = min(whole_number("factors", factors), LIMITS["factors"] + 1)
    each = levels if isinstance(levels, Iterable) else [levels] * count
    shape = [whole_number("levels", size, 2) for size in each]
    if not 0 < len(shape) <= LIMITS["factors"] or max(shape) > LIMITS["levels"]:
        raise InputError(
            f"A table has from 1 to {LIMITS['factors']:,} factors, "
            f"of up to {LIMITS['levels']:,} levels."
        )
    return shape


def _chain(factors: int, order: int) -> list[Term]:
    links = [(f - 1, f) if order > 1 else (f,) for f in range(order, factors)]
    return parts([tuple(range(order)), *links])
