"""Check a contingency table, and either spread it over all its cells or keep it as it is."""

import itertools
import math
from collections.abc import Iterable

import numpy as np

from omiczoo.io.cells import find_column
from omiczoo.io.checks import notify
from omiczoo.io.data import Table
from omiczoo.loglinear.factors import Factors
from omiczoo.loglinear.settings import WIDE_METHODS, LogLinearSettings
from omiczoo.loglinear.tables import Tables, WideTables
from omiczoo.models.loglinear.recursive import Codes
from omiczoo.models.loglinear.rows import MISSING
from omiczoo.validation.errors import InputError, listing

QUICK_CELLS = 2**17  # past this, level-l1 does not build the table
MAX_CELLS = 2**20
MAX_SAMPLED = 1024  # coefficients of a full table
_RESULT_COLUMNS = ("probability", "expected", "log_probability", "standard_error")
_MOST_LEVELS = 200  # of a factor of a wide table


def tabulate(table: Table, settings: LogLinearSettings) -> Tables | WideTables:
    factors, counts = find_factors(table, settings.by), table.cells["count"].to_numpy()
    libraries, codes = factors.encode(table, settings.structural_zeros)
    if not (totals := np.bincount(libraries, counts, len(factors.libraries))).all():
        place = (
            f" where {factors.by} is {factors.libraries[np.argmin(totals)]!r}" if factors.by else ""
        )
        raise InputError(
            f"Every count in {table.source} is zero{place}. There is nothing to fit: "
            f"{'remove those rows' if factors.by else 'check the count column'}."
        )
    occupied = counts > 0
    libraries, codes, counts = libraries[occupied], codes[:, occupied], counts[occupied]
    if _goes_wide(factors, settings, (codes == MISSING).any()):
        _check_wide(factors, libraries, codes)
        # One order for the cells, so that the order of a file's rows changes nothing.
        order = np.lexsort((*codes[::-1], libraries))
        return WideTables(
            **vars(factors),
            owners=libraries[order],
            codes=codes.take(order, axis=1),
            counts=counts[order],
        )
    possible = np.ones(factors.shape, bool)
    for zero in factors.coded(settings.structural_zeros):
        possible[tuple(zero.get(factor, slice(None)) for factor in range(possible.ndim))] = False
    spread = np.zeros((len(factors.libraries), possible.size), np.int64)
    np.add.at(spread, (libraries, np.ravel_multi_index(codes, factors.shape)), counts)
    return Tables(**vars(factors), counts=spread, possible=possible.ravel())


def find_factors(table: Table, by: str | None) -> Factors:
    levels = {name: list(table.cells[name].cat.categories) for name in table.factors}
    _check_names(levels, table.source)
    libraries = [""]
    if by is not None:
        if (heading := by if by in levels else find_column(levels, by)) is None:
            raise InputError(
                f"{table.source} has no column {by!r} to fit by. Choose from {listing(levels, 25)}."
            )
        by, libraries = heading, levels.pop(heading)
    if not levels:
        raise InputError(
            f"{table.source} has no factor besides the one to fit by. Add some, or drop by."
        )
    constant = {name: levels.pop(name) for name in list(levels) if len(levels[name]) < 2}
    if constant:
        verb = "has" if len(constant) == 1 else "each have"
        lone = f"{table.source}: {listing(constant)} {verb} only one level"
        remedy = "To declare another level, list it in a row with a count of 0."
        if not levels:
            raise InputError(f"{lone}, so there is nothing to fit. {remedy}")
        notify(f"{lone}, and {'was' if len(constant) == 1 else 'were'} set aside. {remedy}")
    return Factors(levels, by, libraries, constant=constant, source=table.source)


def _check_names(factors: Iterable[str], source: str) -> None:
    names = set(factors)
    for name in sorted(names):
        # Terms are named by joining factors with colons, and two terms must not share a name.
        ambiguous = ":" in name and set(name.split(":")) <= names
        if name in _RESULT_COLUMNS or ambiguous:
            raise InputError(
                f"{source}: the results need the name {name!r} for something else. Remove that "
                "column, or rename it if it is a factor."
            )


def _goes_wide(factors: Factors, settings: LogLinearSettings, incomplete: bool) -> bool:
    if settings.wide:
        return True
    free = settings.wide is None and settings.method in WIDE_METHODS
    if obstacle := _obstacle(factors, settings, incomplete):
        if free:
            return True
        other = (
            "leave out wide (--no-wide)"
            if settings.method in WIDE_METHODS
            else "use the method 'level-l1' or 'ssvs'"
        )
        raise InputError(f"{obstacle}, or {other}.")
    return free and settings.method == "level-l1" and math.prod(factors.shape) > QUICK_CELLS


def _obstacle(factors: Factors, settings: LogLinearSettings, incomplete: bool) -> str | None:
    """Why the full table cannot be fitted, and a remedy."""
    source, cells, libraries = factors.source, math.prod(factors.shape), len(factors.libraries)
    if incomplete:
        return f"{source} has missing levels, which a full table cannot hold. Remove those rows"
    if cells > MAX_CELLS:
        return (
            f"The {len(factors.levels)} factors of {source} make {many(cells)} cells, and the "
            f"limit is {MAX_CELLS:,} for a full table. Leave out some factors, or merge levels"
        )
    if cells * libraries > 16 * MAX_CELLS:
        return (
            f"{source} has {libraries:,} libraries of {cells:,} cells, and the limit is "
            f"{16 * MAX_CELLS:,} cells in all. Fit a few libraries at a time"
        )
    # The coefficients of Π (1 + (levels − 1) x) count those of each order.
    sizes = np.cumsum(np.poly(1 - np.array(factors.shape))).round().astype(int) - 1
    if settings._samples and (size := sizes[settings._order(factors)]) > MAX_SAMPLED:
        fits = np.sum(sizes <= MAX_SAMPLED) - 1
        return (
            f"This model of {source} has {size:,} coefficients, and a sampler of the full table "
            f"takes at most {MAX_SAMPLED:,}. "
            + (f"Set max_order (--max-order) to {fits}" if fits else "Merge some levels")
        )
    return None


def many(cells: int) -> str:
    return f"{cells:,}" if cells < 10**15 else f"over 10^{int(math.log10(cells))}"


def _check_wide(factors: Factors, libraries: np.ndarray, codes: Codes) -> None:
    if crowded := [name for name, levels in factors.levels.items() if len(levels) > _MOST_LEVELS]:
        raise InputError(
            f"{factors.source}: a wide table allows {_MOST_LEVELS} levels to a factor, and "
            f"{listing(crowded)} has more. Merge its rare levels, or leave it out."
        )
    for library, name in enumerate(factors.libraries):
        blank = (codes[:, libraries == library] == MISSING).all(axis=1)
        if blank.any():
            place = f" where {factors.by} is {name!r}" if factors.by else ""
            raise InputError(
                f"{factors.source}: {listing(itertools.compress(factors.levels, blank))} is "
                f"missing in every observation{place}. Leave it out."
            )
