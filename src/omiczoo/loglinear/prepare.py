"""Check a contingency table, and find its factors and occupied cells."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from omiczoo.io.cells import find_column
from omiczoo.io.checks import notify
from omiczoo.io.data import Table
from omiczoo.loglinear.cohort import check_burden
from omiczoo.loglinear.factors import Factors, Patients
from omiczoo.loglinear.settings import LogLinearSettings
from omiczoo.models.loglinear.rows import Codes
from omiczoo.validation.errors import InputError, listing

_RESULT_COLUMNS = ("probability", "expected", "log_probability", "standard_error")


class Cells(NamedTuple):
    """The occupied cells of every library."""

    factors: Factors
    libraries: Int[np.ndarray, " cell"]
    codes: Codes
    counts: Int[np.ndarray, " cell"]


def find_cells(table: Table, settings: LogLinearSettings) -> Cells:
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
    occupied, factors = counts > 0, replace(factors, patients=_patients(table, factors))
    check_burden(factors, settings, counts.sum())
    return Cells(factors, libraries[occupied], codes[:, occupied], counts[occupied])


def _patients(table: Table, factors: Factors) -> Patients | None:
    """None unless the table came from a MAF file, and still holds just its patients."""
    if (tumours := table._tumours) is None or not set(table.factors) <= set(tumours.rows):
        return None
    rows, names = tumours.rows[table.factors].assign(count=1), list(table.factors)
    own, given = (
        each.astype(dict.fromkeys(names, object)).fillna("").groupby(names)["count"].sum()
        for each in (rows, table.cells[table.cells["count"] > 0])
    )
    if not own.equals(given):
        notify(
            f"The cells of {table.source} were changed after it was read, so each patient's "
            "mutations in other genes are not known. Choose the patients with samples=."
        )
        return None
    libraries, codes = factors.encode(Table(rows, source=table.source), ())
    genes = [gene for gene in tumours.classes if gene in factors.levels]
    return Patients(genes, libraries, codes, tumours.others, tumours.classes[genes])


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


def require_two_observations(cells: Cells) -> None:
    factors, totals = cells.factors, np.bincount(cells.libraries, cells.counts)
    if totals.min() < 2:
        name = factors.libraries[np.argmin(totals)]
        place = f" where {factors.by} is {name!r}" if factors.by else ""
        raise InputError(
            f"{factors.source} has one observation{place}, which is too few to cross-validate. "
            "Use the method 'l1' with one penalty (--lambda), or 'hierarchical'."
        )
