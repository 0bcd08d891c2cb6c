"""Check a contingency table, and spread it over all its cells."""

import math
from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool

from omiczoo.io.cells import find_column
from omiczoo.io.data import Table
from omiczoo.loglinear.tables import Tables
from omiczoo.loglinear.zeros import Zeros
from omiczoo.validation.errors import InputError, listing

MAX_CELLS = 2**20
_RESULT_COLUMNS = ("probability", "expected")


def tabulate(table: Table, by: str | None, zeros: Zeros) -> Tables:
    levels = {name: list(table.cells[name].cat.categories) for name in table.factors}
    _check_names(levels, table.source)
    libraries = [""]
    if by is not None:
        if (heading := by if by in levels else find_column(levels, by)) is None:
            raise InputError(
                f"{table.source} has no column {by!r} to fit by. Choose from {listing(levels, 25)}."
            )
        by, libraries = heading, levels.pop(heading)
    _check_size(levels, len(libraries), table.source)
    possible = _possible(levels, zeros, table.source)
    counts = np.zeros((len(libraries), len(possible)), np.int64)
    tables = Tables(levels, by, libraries, counts, possible, table.source)
    counts[tables.locate(table)] = table.cells["count"]
    if not (totals := counts.sum(axis=1)).all():
        place = f" where {by} is {libraries[np.argmin(totals)]!r}" if by else ""
        raise InputError(
            f"Every count in {table.source} is zero{place}. There is nothing to fit: "
            f"{'remove those rows' if by else 'check the count column'}."
        )
    return tables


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


def _check_size(levels: dict[str, list[str]], libraries: int, source: str) -> None:
    if not levels:
        raise InputError(f"{source} has no factor besides the one to fit by. Add some, or drop by.")
    if lone := [name for name, values in levels.items() if len(values) < 2]:
        raise InputError(
            f"{source}: {listing(lone)} {'has' if len(lone) == 1 else 'each have'} only one level "
            f"({listing(levels[name][0] for name in lone)}). Remove such a column, or list its "
            "other level in a row with a count of 0."
        )
    cells = math.prod(map(len, levels.values()))
    if cells > MAX_CELLS:
        widest = max(levels, key=lambda name: len(levels[name]))
        merge = f", or merge some of the {len(levels[widest])} levels of {widest!r}"
        raise InputError(
            f"The {len(levels)} factors of {source} make "
            f"{f'{cells:,}' if cells < 10**15 else 'over 10^15'} cells, and the limit is "
            f"{MAX_CELLS:,} (20 factors of two levels). Leave out some factors, whose rows will "
            f"then add up{merge if len(levels[widest]) > 2 else ''}."
        )
    if cells * libraries > 16 * MAX_CELLS:
        raise InputError(
            f"{source} has {libraries:,} libraries of {cells:,} cells, and the limit is "
            f"{16 * MAX_CELLS:,} cells in all. Fit a few libraries at a time."
        )


def _possible(levels: dict[str, list[str]], zeros: Zeros, source: str) -> Bool[np.ndarray, " cell"]:
    possible = np.ones([len(values) for values in levels.values()], bool)
    for zero in map(dict, zeros):
        for factor, level in zero.items():
            if level not in levels.get(factor, ()):
                choice = f"levels {listing(levels[factor], 25)}" if factor in levels else None
                raise InputError(
                    f"A structural zero has {factor}={level}, which is not in {source}. Choose "
                    f"from the {choice or f'factors {listing(levels, 25)}'}."
                )
        where = (levels[name].index(zero[name]) if name in zero else slice(None) for name in levels)
        possible[tuple(where)] = False
    return possible.ravel()
