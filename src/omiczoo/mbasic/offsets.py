"""Offsets and covariates of loci, which scale the values that a locus is expected to have."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from omiczoo.io.cells import find_column
from omiczoo.io.checks import notify
from omiczoo.io.data import Matrix
from omiczoo.mbasic.coordinates import find_coordinates
from omiczoo.mbasic.settings import WIDTH, MBASICSettings
from omiczoo.validation.errors import InputError, listing

_FITTED_LOCI = 20_000
_LEAST_RANGE = 1.25  # the factor by which widths must move the expected values, to be used
_STEPS = 4  # of an exposure in each doubling: few, so that cells still repeat
_FARTHEST = 3  # standard deviations of a covariate, beyond which its curve is not trusted


class Terms(NamedTuple):
    """A log exposure is Σ slope × ((x − centre) / scale)^power. Power 0 means a logarithm."""

    column: np.ndarray
    power: Int[np.ndarray, " terms"]
    centre: Float[np.ndarray, " terms"]
    scale: Float[np.ndarray, " terms"]
    slope: Float[np.ndarray, "terms samples"]


def fit_terms(
    model: MBASICSettings, matrix: Matrix, loci: pd.DataFrame | None, values: np.ndarray
) -> tuple[Terms, pd.DataFrame]:
    """Regress the (samples, loci) `values` on the annotation, and return the columns used."""
    offset = [model.offset] if model._takes_offset else []
    notes = read_columns(matrix, loci, [*offset, *model.covariates], offset)
    thinned = slice(None, None, -(-len(notes) // _FITTED_LOCI))
    values, some = values[:, thinned].astype(float), notes.iloc[thinned]
    rows, slopes = [], np.zeros((0, len(values)))
    if offset and notes[model.offset].notna().any():
        logs = np.log(some[model.offset].to_numpy())
        if slope := _width_exponent(logs, values) if model.offset == WIDTH else 1.0:
            rows.append((model.offset, 0, np.nanmean(logs), 1.0))
            slopes = np.full((1, len(values)), slope)
    first = len(rows)
    for name in model.covariates:
        if not notes[name].std() > 0:
            raise InputError(f"The covariate {name!r} does not vary in {matrix.source}. Drop it.")
        rows += [(name, power, notes[name].mean(), notes[name].std()) for power in (1, 2)]
    table = np.array(rows, object).reshape(-1, 4).T
    terms = Terms(
        table[0].astype(str),
        table[1].astype(int),
        table[2].astype(float),
        table[3].astype(float),
        slopes,
    )
    if model.covariates:
        design = _design(terms, some)
        response = np.log(values / np.exp(design[:, :first] @ slopes).T + 0.5)
        fitted = np.column_stack([_regress(design[:, first:], row) for row in response])
        terms = terms._replace(slope=np.vstack([slopes, fitted]))
    notes = notes[list(dict.fromkeys(terms.column.tolist()))]
    notice_gaps(notes, matrix.source)
    return terms, notes


def read_columns(
    matrix: Matrix, loci: pd.DataFrame | None, names: Sequence[str], positive: Sequence[str]
) -> pd.DataFrame:
    """The named annotation, as numbers. Widths that the file does not give are NaN."""
    notes = (
        pd.DataFrame(index=matrix.values.index) if matrix.annotation is None else matrix.annotation
    )
    columns = {}
    for name in names:
        heading = find_column(notes.columns, "length" if name == WIDTH else name)
        if heading is None and name == WIDTH:
            loci = find_coordinates(matrix) if loci is None else loci
            column = pd.Series(np.nan, notes.index) if loci is None else loci["end"] - loci["start"]
        elif heading is None:
            have = f"It has {listing(notes.columns, 20)}" if notes.shape[1] else "Add one"
            raise InputError(f"{matrix.source} has no column {name!r} that describes loci. {have}.")
        else:
            column = notes[heading]
        numbers = pd.to_numeric(column, errors="coerce").astype(float)
        usable = np.isfinite(numbers) & ((numbers > 0) | (name not in positive))
        if name != WIDTH and (wrong := column.notna() & ~usable).any():
            raise InputError(
                f"{matrix.source}, row {wrong.idxmax()!r}, column {name!r}: "
                f"{column[wrong].iloc[0]} is not a {'positive ' * (name in positive)}number. "
                "Correct it, or write NA."
            )
        columns[name] = numbers.where(usable)
    return pd.DataFrame(columns, notes.index)


def notice_gaps(notes: pd.DataFrame, source: str) -> None:
    for name, count in notes.isna().sum().items():
        if count:
            notify(
                f"{count:,} loci in {source} have no {name}, so they are given an average one. "
                "Fill it in."
            )


def exposure(terms: Terms, notes: pd.DataFrame) -> Float[np.ndarray, "#samples loci"] | None:
    """One row serves all samples, unless a covariate sets them apart."""
    if not len(terms.column):
        return None
    slopes, design = (
        terms.slope.T if terms.power.any() else terms.slope.T[:1],
        _design(terms, notes),
    )
    steps = (np.round(design @ row * _STEPS / np.log(2)) for row in slopes)
    return np.stack([np.exp2(np.clip(row / _STEPS, -12, 12)).astype(np.float32) for row in steps])


def _design(terms: Terms, notes: pd.DataFrame) -> Float[np.ndarray, "loci terms"]:
    def one(column: str, power: int, centre: float, scale: float) -> np.ndarray:
        x = notes[column].to_numpy()
        if power == 0:
            return np.log(x) - centre
        standard = np.clip((x - centre) / scale, -_FARTHEST, _FARTHEST)
        return standard if power == 1 else standard**2 - 1

    return np.nan_to_num(np.column_stack([one(*term) for term in zip(*terms[:4], strict=True)]))


def _width_exponent(log_width: np.ndarray, values: np.ndarray) -> float:
    """1 for counts that grow with width, and 0 for values that have been divided by it already."""
    measured = np.sum(~np.isnan(values), axis=0)
    known = ~np.isnan(log_width) & (measured > 0)
    if not known.any():
        return 0.0
    totals = np.nansum(values, axis=0)[known]
    level = np.log((totals + np.min(totals[totals > 0], initial=1) / 2) / measured[known])
    slope = min(_regress(log_width[known, None], level)[0], 1)
    spread = np.ptp(np.quantile(log_width[known], [0.02, 0.98]))
    return float(slope) if slope * spread >= np.log(_LEAST_RANGE) else 0.0


def _regress(design: np.ndarray, response: np.ndarray) -> np.ndarray:
    """Least-squares slopes, beside an intercept, over the responses that are present."""
    present = ~np.isnan(response)
    design = design[present] - design[present].sum(axis=0) / max(present.sum(), 1)
    return np.linalg.lstsq(design, response[present], rcond=1e-8)[0]
