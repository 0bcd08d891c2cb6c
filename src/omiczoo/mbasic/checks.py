"""What each of MBASIC's families requires of the data."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from omiczoo.io.cells import column_key, find_column
from omiczoo.io.checks import notify, require_counts
from omiczoo.io.data import Matrix
from omiczoo.mbasic.settings import SCALABLE, MBASICSettings
from omiczoo.models.mbasic.families import IMPOSSIBLE
from omiczoo.validation.errors import InputError, listing

WITH_TOTALS = ("binomial", "beta-binomial")
_OF_COUNTS = ("negbin", *WITH_TOTALS)
_MANY_ZEROS = 0.2
_FEWEST_LOCI = 50
# Columns of a sheet that describe what was measured, so that replicates cannot differ in them.
_DESCRIPTIVE = re.compile(
    r"tissue|factor|treatment|antibody|target|mark|genotype|cell(s|type|line)?|time(point)?"
)


def covariate_of(model: MBASICSettings, matrix: Matrix) -> str | None:
    """Whether the data come with a "control", with "totals" or with neither."""
    given = [name for name in ("control", "totals") if getattr(matrix, name) is not None]
    if len(given) > 1:
        raise InputError("There are both a control and totals. Give only one of them.")
    covariate, family = given[0] if given else None, model.family
    if family in WITH_TOTALS and covariate != "totals":
        raise InputError(
            f"The family {family!r} needs the number of trials behind each count. Give them with "
            "--totals (totals= in read_matrix)."
        )
    takers = WITH_TOTALS if covariate == "totals" else SCALABLE
    if covariate and isinstance(family, str) and family not in takers:
        raise InputError(
            f"The family {family!r} takes no {covariate}. Leave that out, or choose one of "
            f"{listing(takers)}."
        )
    return covariate


def first_state(model: MBASICSettings, matrix: Matrix) -> int:
    """Observed states count from 1 if the data reach the number of states and hold no 0."""
    if model.family != "observed":
        return 0
    values = matrix.values.to_numpy()
    return int((values == model.states).any() and not (values == 0).any())


def check_values(model: MBASICSettings, matrix: Matrix, condition: pd.Series, first: int) -> None:
    values, source = matrix.values, matrix.source
    if model.family in SCALABLE:
        fault = (
            "is negative, as when a control has been subtracted or logarithms taken. Give the raw "
            "counts, and any control's with --control (control= in read_matrix)"
        )
        _refuse(values < 0, values, source, fault)
    if model.family in _OF_COUNTS:
        require_counts(values, source)
    elif model.family == "observed":
        _check_states(model.states, matrix, condition, first)
    if matrix.control is not None:
        place = f"the control of {source}"
        _refuse(matrix.control < 0, matrix.control, place, "is negative. Give the control's counts")
    if matrix.totals is not None:
        require_counts(matrix.totals, f"the totals of {source}")
        fault = "is more than its total. Check that the two files are not swapped"
        _refuse(values > matrix.totals, values, source, fault)


def notice_binary(model: MBASICSettings, matrix: Matrix) -> None:
    values = matrix.values.to_numpy()
    if model.family not in SCALABLE or np.fmax.reduce(values, axis=None) != 1:
        return
    if np.all(np.isnan(values) | (values == 0) | (values == 1)):
        notify(
            f"{matrix.source} holds only 0 and 1, which look like states, not counts. If they "
            "are, use the family 'observed'."
        )


def notice_low_counts(model: MBASICSettings, matrix: Matrix) -> None:
    """A density can pile up on the zeros, and one state then means no more than "no read"."""
    if model.family not in ("lognormal", "student-t") or len(matrix.values) < _FEWEST_LOCI:
        return
    zeros = (matrix.values == 0).sum() / matrix.values.count()
    if len(sparse := zeros.index[zeros >= _MANY_ZEROS]):
        notify(
            f"Up to {zeros.max():.0%} of the values are 0 in {listing(sparse)}. The family "
            f"{model.family!r} takes values for continuous, so its states are unreliable there. "
            "For counts, use --family negbin (family= in Python)."
        )


def notice_pooling(model: MBASICSettings, matrix: Matrix, condition: pd.Series) -> None:
    """A sheet's own `condition` may be just one of several factors, as it is in DiffBind's."""
    if matrix.samples is None or model.condition != ("condition",) or model.formula or model.block:
        return
    sheet = matrix.samples.loc[condition.index]
    varies = sheet.groupby(condition).nunique().max() > 1
    differing = [
        name for name in sheet if varies[name] and _DESCRIPTIVE.fullmatch(column_key(name))
    ]
    number = find_column(sheet.columns, "replicate", "rep")
    if not differing and number and sheet.groupby([condition, number]).size().max() > 1:
        # Replicate numbers repeat within a condition, so some other column must set them apart.
        differing = [
            name for name in sheet if varies[name] and name != number and not sheet[name].is_unique
        ]
    if differing:
        implied = condition.groupby([sheet[name] for name in differing]).nunique().max() == 1
        own = find_column(sheet.columns, "condition")
        columns = ",".join(differing if implied else [own, *differing])
        notify(
            f"Samples that are pooled as replicates by {own!r} differ in {listing(differing)}. "
            f"Unless they are replicates, use --condition {columns} (condition= in Python)."
        )


def require_ids(wanted: Iterable[str], ids: pd.Index, source: str) -> None:
    if unknown := [name for name in wanted if name not in ids]:
        raise InputError(
            f"There is no locus {listing(unknown)} in {source}. Use an id such as {ids[0]!r}."
        )


def require_possible(model: MBASICSettings, log_likelihood: np.ndarray, ids: pd.Index) -> None:
    if (wrong := ~(log_likelihood > IMPOSSIBLE / 2)).any():
        raise InputError(
            f"The values of {listing(ids[wrong])} have no finite likelihood in the family "
            f"{model._family_name!r}. Check them against the family's support, and use float64."
        )


def _check_states(states: int, matrix: Matrix, condition: pd.Series, first: int) -> None:
    values = matrix.values
    fault = (
        f"is not one of the {states} states {first} to {first + states - 1}. If it is a code for "
        "missing, as 2 is in ChromHMM's files, write NA instead. If it is a further state, raise "
        "states. If these are counts, choose a family for counts"
    )
    allowed = values.isin(range(first, first + states)) | values.isna()
    _refuse(~allowed, values, matrix.source, fault)
    for name, samples in condition.groupby(condition).groups.items():
        replicates = values[samples]
        fault = (
            f"differs from another replicate of {name!r}, but a condition has one state. Make each "
            "sample a condition of its own, with --condition sample"
        )
        if len(samples) > 1:
            _refuse(replicates.gt(replicates.min(axis=1), axis=0), replicates, matrix.source, fault)


def _refuse(wrong: pd.DataFrame, values: pd.DataFrame, source: str, fault: str) -> None:
    if wrong.to_numpy().any():
        row, column = np.argwhere(wrong.to_numpy())[0]
        raise InputError(
            f"{source}, row {values.index[row]!r}, column {values.columns[column]!r}: the value "
            f"{values.to_numpy()[row, column]:.15g} {fault}."
        )
