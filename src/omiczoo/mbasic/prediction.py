"""Use a finished MBASIC fit: on new loci, or to draw some."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from omiczoo.core.posterior import AVERAGED_DRAWS
from omiczoo.inference.mbasic import procedure
from omiczoo.inference.mbasic.e_step import Units
from omiczoo.inference.mbasic.layout import Observations, cast
from omiczoo.inference.runtime import Run
from omiczoo.inference.trees import take
from omiczoo.io.checks import notify
from omiczoo.io.coerce import as_matrix
from omiczoo.io.data import Matrix
from omiczoo.mbasic import checks
from omiczoo.mbasic.family import Family
from omiczoo.mbasic.prepare import read_cells
from omiczoo.mbasic.settings import MBASICSettings
from omiczoo.mbasic.storage import (
    read_covariate,
    read_observations,
    read_parameters,
    read_spec,
    unit_variables,
)
from omiczoo.models.mbasic.simulate import simulate
from omiczoo.results.labelled import Groups, draw_count, evenly, labels
from omiczoo.validation.errors import InputError, listing


def require_code(settings: MBASICSettings) -> None:
    if isinstance(settings.family, Family):
        settings.family._require_code("Hand it over with fit.with_family(family).")


def describe(
    settings: MBASICSettings, groups: Groups, data: Any, samples: Any, run: Run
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
    with run.scope():
        units = average(settings, groups, Observations(cells, design), run)
    checks.require_possible(settings, units.log_likelihood, matrix.values.index)
    coordinates = {
        "locus": matrix.values.index.to_numpy(object),
        "condition": constants["condition"],
    }
    return xr.Dataset(unit_variables(units), coordinates), units.log_likelihood


def average(
    settings: MBASICSettings, groups: Groups, observations: Observations, run: Run
) -> Units:
    """Describe the units under evenly spaced draws from `groups`."""
    parameters, estimates = (
        read_parameters(read_spec(settings, groups), groups),
        groups["estimates"],
    )
    draws = [take(parameters, index) for index in evenly(draw_count(groups), AVERAGED_DRAWS)]
    prevalence = estimates["prevalence"].values if "prevalence" in estimates else None
    return procedure.apply(
        read_spec(settings, groups), settings.method, draws, prevalence, observations, run
    )


def draw(
    settings: MBASICSettings, groups: Groups, count: int, run: Run
) -> Float[np.ndarray, "draws loci samples"]:
    """Data sets like the fitted one, each from a random one of the fit's draws."""
    require_code(settings)
    spec, estimates = read_spec(settings, groups), groups["estimates"]
    observations, parameters = read_observations(groups), read_parameters(spec, groups)
    own = estimates["own_probability"].values.T if "own_probability" in estimates else None
    design, covariate = cast((observations.design, observations.cells.covariate), run)

    def one(index: int, chosen: int) -> np.ndarray:
        drawn = cast(take(parameters, chosen)._replace(own=own), run)
        values = simulate(spec, observations.units, run.key(index), drawn, design, covariate).values
        return np.asarray(values).T

    with run.scope():
        chosen = run.generator().integers(len(parameters.weights), size=count)
        return like_observed(settings, groups, np.stack([one(*pair) for pair in enumerate(chosen)]))


def like_observed(settings: MBASICSettings, groups: Groups, values: np.ndarray) -> np.ndarray:
    """Give drawn values the fitted data's missing cells, rounding and numbering of states."""
    observed = groups["observed_data"]["values"].values
    values = values + int(groups["constant_data"]["first_state"])
    if read_spec(settings, groups).emission.family.logged:
        whole = np.array_equal(observed, np.round(observed), equal_nan=True)
        values = np.clip(np.round(values) if whole else values, 0, np.finfo(float).max)
    return np.where(np.isnan(observed), np.nan, values)


def as_data(groups: Groups, values: np.ndarray) -> Matrix:
    """A matrix of these values, with the fitted data's names, sheet and covariate."""
    constants = groups["constant_data"]
    ids, samples = labels(groups["observed_data"], "locus"), labels(constants, "sample")
    sheet = pd.DataFrame(
        constants["sheet"].values.tolist(), samples, list(labels(constants, "column"))
    )

    def frame(array: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(array.astype(float), ids, samples.rename(None))

    covariate = read_covariate(groups)
    companion = {covariate: frame(constants[covariate].values)} if covariate else {}
    sheet = sheet.drop(columns="sample", errors="ignore")
    return Matrix(frame(values), sheet, **companion)  # type: ignore[arg-type]


def _matching(settings: MBASICSettings, groups: Groups, data: Any, samples: Any) -> Matrix:
    """Read new data, which must have the fit's samples and its kind of covariate."""
    matrix, names = as_matrix(data, samples), labels(groups["observed_data"], "sample")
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
