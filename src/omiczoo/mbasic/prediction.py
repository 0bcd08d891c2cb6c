"""Use a finished MBASIC fit: on new loci, or to draw some."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from omiczoo.inference.mbasic.observations import Observations
from omiczoo.inference.runtime import Run
from omiczoo.io.checks import notify
from omiczoo.io.coerce import as_matrix
from omiczoo.io.data import Matrix
from omiczoo.mbasic import checks, offsets
from omiczoo.mbasic.family import Family
from omiczoo.mbasic.prepare import read_cells
from omiczoo.mbasic.settings import WIDTH, MBASICSettings
from omiczoo.mbasic.storage import (
    read_annotation,
    read_coordinates,
    read_covariate,
    read_observations,
    read_spec,
    read_terms,
)
from omiczoo.results.labelled import Groups, labels
from omiczoo.validation.errors import InputError, listing

Assess = Callable[[Observations, Run], tuple[dict[str, Any], np.ndarray]]


def require_code(settings: MBASICSettings) -> None:
    if isinstance(settings.family, Family):
        settings.family._require_code("Hand it over with fit.with_family(family).")


def describe(
    settings: MBASICSettings, groups: Groups, assess: Assess, data: Any, samples: Any, run: Run
) -> tuple[xr.Dataset, np.ndarray]:
    """New loci's estimates, laid out like the fit's own, and their log-likelihoods."""
    require_code(settings)
    matrix = _matching(settings, groups, data, samples)
    constants, design = groups["constant_data"], read_observations(groups).design
    names, first = labels(constants, "sample"), int(constants["first_state"])
    checks.check_values(
        settings, matrix, pd.Series(constants["sample_condition"].values, names), first
    )
    cells = read_cells(matrix, names, read_covariate(groups), first)
    terms = read_terms(groups)
    offset = [name for name, power in zip(terms.column, terms.power, strict=True) if not power]
    notes = offsets.read_columns(matrix, None, list(dict.fromkeys(terms.column.tolist())), offset)
    offsets.notice_gaps(notes, matrix.source)
    observations = Observations(cells._replace(exposure=offsets.exposure(terms, notes)), design)
    with run.scope():
        variables, log_likelihood = assess(observations, run)
    checks.require_possible(settings, log_likelihood, matrix.values.index)
    coordinates = {
        "locus": matrix.values.index.to_numpy(object),
        "condition": constants["condition"],
    }
    return xr.Dataset(variables, coordinates), log_likelihood


def like_observed(settings: MBASICSettings, groups: Groups, values: np.ndarray) -> np.ndarray:
    """Give drawn values the fitted data's missing cells, rounding and numbering of states."""
    observed = groups["observed_data"]["values"].values
    values = values + int(groups["constant_data"]["first_state"])
    if read_spec(settings, groups).emission.family.logged:
        whole = np.array_equal(observed, np.round(observed), equal_nan=True)
        values = np.clip(np.round(values) if whole else values, 0, np.finfo(float).max)
    return np.where(np.isnan(observed), np.nan, values)


def as_data(groups: Groups, values: np.ndarray) -> Matrix:
    """A matrix of these values, with the fitted data's names, sheet, covariate and annotation."""
    constants = groups["constant_data"]
    ids, samples = labels(groups["observed_data"], "locus"), labels(constants, "sample")
    sheet = pd.DataFrame(
        constants["sheet"].values.tolist(), samples, list(labels(constants, "column"))
    )

    def frame(array: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(array.astype(float), ids, samples.rename(None))

    covariate = read_covariate(groups)
    companion = {covariate: frame(constants[covariate].values)} if covariate else {}
    notes = read_annotation(groups).rename(columns={WIDTH: "length"})
    parts = [notes.set_axis(ids) if notes.shape[1] else None, read_coordinates(groups)]
    if any(part is not None for part in parts):
        companion["annotation"] = pd.concat([x for x in parts[::-1] if x is not None], axis=1)
    sheet = sheet.drop(columns="sample", errors="ignore")
    return Matrix(frame(values), sheet, **companion)  # type: ignore[arg-type]


def _matching(settings: MBASICSettings, groups: Groups, data: Any, samples: Any) -> Matrix:
    """Read new data, which must have the fit's samples and its kind of covariate."""
    matrix, names = (
        as_matrix(data, samples, annotation=settings._annotation),
        labels(groups["observed_data"], "sample"),
    )
    if len(absent := names.difference(matrix.values.columns, sort=False)):
        raise InputError(
            f"{matrix.source} lacks the fit's samples {listing(absent)}. Every sample has its own "
            "parameters, so give the same samples, with NA for values that you do not have."
        )
    if len(extra := matrix.values.columns.difference(names, sort=False)):
        notify(f"The fit has no samples {listing(extra)}, so they are not used. Refit to use them.")
    fitted, given = read_covariate(groups), checks.covariate_of(settings, matrix)
    if given != fitted:
        raise InputError(
            f"The fit was made {'with' if fitted else 'without'} {fitted or given}, unlike "
            f"{matrix.source}. Give the new loci in the same form."
        )
    return matrix
