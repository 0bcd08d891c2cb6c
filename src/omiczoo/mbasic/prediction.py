"""Use a finished MBASIC fit: on new loci, or to draw some."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from omiczoo.core.posterior import AVERAGED_DRAWS
from omiczoo.inference.mbasic import pattern_procedure, procedure
from omiczoo.inference.mbasic.e_step import Units
from omiczoo.inference.mbasic.layout import Observations, cast
from omiczoo.inference.mbasic.levels import scaling
from omiczoo.inference.runtime import Run
from omiczoo.inference.trees import take
from omiczoo.io.checks import notify
from omiczoo.io.coerce import as_matrix
from omiczoo.io.data import Matrix
from omiczoo.mbasic import checks, offsets
from omiczoo.mbasic.family import Family
from omiczoo.mbasic.pattern_storage import locus_variables, read_fitted
from omiczoo.mbasic.prepare import read_cells
from omiczoo.mbasic.settings import WIDTH, MBASICSettings
from omiczoo.mbasic.storage import (
    read_annotation,
    read_coordinates,
    read_covariate,
    read_observations,
    read_parameters,
    read_spec,
    read_terms,
    unit_variables,
)
from omiczoo.models.mbasic.simulate import simulate, simulate_patterns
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
    terms = read_terms(groups)
    offset = [name for name, power in zip(terms.column, terms.power, strict=True) if not power]
    notes = offsets.read_columns(matrix, None, list(dict.fromkeys(terms.column.tolist())), offset)
    offsets.notice_gaps(notes, matrix.source)
    observations = Observations(cells._replace(exposure=offsets.exposure(terms, notes)), design)
    with run.scope():
        if settings._by_pattern:
            arguments = settings._logged, settings.fold_change, read_fitted(groups), observations
            loci, _ = pattern_procedure.apply(*arguments, run)
            variables = locus_variables(loci, constants.sizes["cluster"])
            log_likelihood = loci.log_likelihood
        else:
            units = average(settings, groups, observations, run)
            variables, log_likelihood = unit_variables(units), units.log_likelihood
    checks.require_possible(settings, log_likelihood, matrix.values.index)
    coordinates = {
        "locus": matrix.values.index.to_numpy(object),
        "condition": constants["condition"],
    }
    return xr.Dataset(variables, coordinates), log_likelihood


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
    if settings._by_pattern:
        return _draw_patterns(settings, groups, count, run)
    require_code(settings)
    spec, estimates = read_spec(settings, groups), groups["estimates"]
    observations, parameters = read_observations(groups), read_parameters(spec, groups)
    own = estimates["own_probability"].values.T if "own_probability" in estimates else None
    known = cast((observations.design, *observations.cells[1:]), run)

    def one(index: int, chosen: int) -> np.ndarray:
        drawn = cast(take(parameters, chosen)._replace(own=own), run)
        values = simulate(spec, observations.units, run.key(index), drawn, *known).values
        return np.asarray(values).T

    with run.scope():
        chosen = run.generator().integers(len(parameters.weights), size=count)
        return like_observed(settings, groups, np.stack([one(*pair) for pair in enumerate(chosen)]))


def _draw_patterns(settings: MBASICSettings, groups: Groups, count: int, run: Run) -> np.ndarray:
    """Each locus keeps its baseline, and draws its changes anew."""
    (noise, mixture, _), observations = read_fitted(groups), read_observations(groups)
    baseline, condition = groups["estimates"]["baseline"].values, observations.design.condition
    variance = noise.counting, noise.dispersion
    known = cast((mixture, baseline, condition, scaling(noise, observations), variance), run)
    with run.scope():
        draws = (simulate_patterns(settings._logged, run.key(at), *known) for at in range(count))
        return like_observed(settings, groups, np.stack([np.asarray(x.values).T for x in draws]))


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
