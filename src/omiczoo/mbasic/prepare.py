"""Check a matrix against MBASIC's settings, and arrange it for the kernels."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from omiczoo.inference.mbasic.controls import control_weights
from omiczoo.inference.mbasic.layout import Observations
from omiczoo.inference.mbasic.levels import ASSUMED_DISPERSION
from omiczoo.inference.mbasic.starts import start_emission
from omiczoo.io.checks import notify
from omiczoo.io.coerce import as_matrix
from omiczoo.io.data import Matrix
from omiczoo.mbasic import checks, offsets
from omiczoo.mbasic.coordinates import exclude, find_coordinates
from omiczoo.mbasic.family import Family
from omiczoo.mbasic.outliers import find_extremes
from omiczoo.mbasic.settings import SCALABLE, MBASICSettings
from omiczoo.models.mbasic.density import typical_control
from omiczoo.models.mbasic.emission import Cells, Design, Emission
from omiczoo.models.mbasic.families import IMPOSSIBLE
from omiczoo.validation.errors import InputError, listing


class Prepared(NamedTuple):
    """Samples and conditions are sorted by name, so that their order cannot change a result."""

    observations: Observations
    ids: pd.Index
    samples: list[str]
    conditions: list[str]
    sheet: pd.DataFrame  # the columns that the settings name, in the sheet's order
    ties: Int[np.ndarray, "ties conditions"]
    covariate: str | None
    first_state: int  # how the data write the lowest observed state
    measured: int  # loci that have a value
    probe: np.ndarray | None  # a user's log-density at a few cells, by which a checkpoint knows it
    coordinates: pd.DataFrame | None
    excluded: int
    terms: offsets.Terms
    annotation: pd.DataFrame  # the columns that the terms name
    depth: Float[np.ndarray, " samples"] | None  # logarithms, if the sheet gives them


def prepare(model: MBASICSettings, data: Any, samples: Any) -> Prepared:
    matrix = as_matrix(data, samples, annotation=model._annotation)
    given = len(matrix.values)
    if model.exclude is not None:
        matrix = exclude(matrix, model.exclude)
    covariate = checks.covariate_of(model, matrix)
    sheet = _sheet(model, matrix)
    label = _condition_labels(sheet[list(dict.fromkeys(model.condition))])
    ordered = label.sort_index().sort_values(kind="stable")
    condition, conditions = pd.factorize(ordered)
    ties = [_tie(sheet[name][ordered.index], ordered, name) for name in model.tie]
    first_state = checks.first_state(model, matrix)
    checks.check_values(model, matrix, ordered, first_state)
    checks.notice_binary(model, matrix)
    checks.notice_low_counts(model, matrix)
    checks.notice_pooling(model, matrix, ordered)

    emission = model._spec(covariate).emission
    cells = read_cells(matrix, ordered.index, covariate, first_state)
    measured = _count_measured(matrix, ordered.index, cells, covariate)
    if max(model.clusters) > measured:
        raise InputError(
            f"There are more clusters ({max(model.clusters)}) than loci with values "
            f"({measured}) in {matrix.source}. Ask for at most {measured}."
        )
    checks.require_ids(model.similar_to, matrix.values.index, matrix.source)
    if model._by_pattern:
        _check_design(ordered, matrix.source)
    coordinates = find_coordinates(matrix)
    terms, annotation = offsets.fit_terms(model, matrix, coordinates, cells.value)
    cells = cells._replace(exposure=offsets.exposure(terms, annotation))
    observations = Observations(cells, Design(condition))
    if model.family in SCALABLE:
        observations = _with_ceiling(model, observations, matrix)
    if covariate == "control" and not model._by_pattern:
        observations = _with_control(model, emission, observations)
    return Prepared(
        observations,
        matrix.values.index,
        list(ordered.index),
        list(conditions),
        sheet,
        np.array(ties, int).reshape(len(ties), len(conditions)),
        covariate,
        first_state,
        measured,
        _probe(model.family, emission, observations, ordered.index, matrix.source),
        coordinates,
        given - len(matrix.values),
        terms,
        annotation,
        None if model.depth is None else _log_depths(matrix.factor(model.depth)[ordered.index]),
    )


def _check_design(condition: pd.Series, source: str) -> None:
    if condition.nunique() < 2:
        raise InputError(
            f"A pattern needs two conditions or more, and {source} has one. Check --condition."
        )
    if condition.is_unique:
        notify(
            "No condition has replicates, so samples are assumed to vary by "
            f"{ASSUMED_DISPERSION**0.5:.0%} beyond counting noise. If they vary more, there are "
            "too many calls of up and down, and their error rates are too low. Add replicates."
        )


def _log_depths(column: pd.Series) -> np.ndarray:
    depths = pd.to_numeric(column, errors="coerce").astype(float)
    if (wrong := ~(np.isfinite(depths) & (depths > 0))).any():
        raise InputError(
            f"The sample sheet's column {column.name!r} is not a positive number for "
            f"{listing(column.index[wrong])}. Give each sample's library size or size factor."
        )
    logs = np.log(depths.to_numpy())
    return logs - logs.mean()


def _with_ceiling(
    model: MBASICSettings, observations: Observations, matrix: Matrix
) -> Observations:
    extreme, ceiling = find_extremes(observations.cells)
    if not len(extreme):
        return observations
    treated = "" if model._by_pattern else " Each counts as no higher than the highest of the rest."
    notify(
        f"In {matrix.source}, the values of {listing(matrix.values.index[extreme])} are far above "
        f"those of all other loci, as in a blacklisted region.{treated} Remove such loci, or give "
        "a blacklist with --exclude (exclude= in Python)."
    )
    design = observations.design._replace(ceiling=None if model._by_pattern else ceiling)
    return observations._replace(design=design)


def _with_control(
    model: MBASICSettings, emission: Emission, observations: Observations
) -> Observations:
    (_, control, exposure), weight = observations.cells, model.control_weight
    weights = None if weight in (None, 1) else np.full(len(control), weight)
    if weight is None and emission.family.logged:
        weights = control_weights(emission, observations)
    typical = typical_control(emission, control if exposure is None else control / exposure)
    design = observations.design._replace(typical=typical, control_weight=weights)
    return observations._replace(design=design)


def read_cells(matrix: Matrix, samples: pd.Index, covariate: str | None, first: int) -> Cells:
    value = _by_sample(matrix.values, samples)
    value -= first
    return Cells(value, _by_sample(getattr(matrix, covariate), samples) if covariate else None)


def _by_sample(frame: pd.DataFrame, samples: pd.Index) -> np.ndarray:
    """A (samples, loci) copy, in single precision where that loses nothing, as with most counts."""
    columns = [frame[name].to_numpy() for name in samples]
    with np.errstate(over="ignore"):
        exact = all(np.array_equal(np.float32(x), x, equal_nan=True) for x in columns)
    return np.stack(columns, dtype=np.float32 if exact else np.float64)


def _sheet(model: MBASICSettings, matrix: Matrix) -> pd.DataFrame:
    if (
        matrix.samples is None
        and model.condition == ("condition",)
        and not (model.tie or model.depth)
    ):
        if model.family != "observed":
            notify(
                "There is no sample sheet, so each sample is a condition of its own. If some are "
                "replicates, give a sheet with a 'condition' column."
            )
        return matrix.values.columns.to_series().to_frame("condition")
    return pd.DataFrame(
        {
            name: matrix.factor(name)
            for name in (*model.condition, *model.tie, *filter(None, [model.depth]))
        }
    )


def _condition_labels(columns: pd.DataFrame) -> pd.Series:
    label = columns.agg(":".join, axis=1)
    if label.nunique() < len(columns.drop_duplicates()):
        raise InputError(
            f"The columns {listing(columns)} of the sample sheet give two conditions the same "
            "name once joined by ':'. Remove the colons from their values."
        )
    return label


def condition_order(prepared: Prepared, columns: Sequence[str]) -> list[str]:
    """The conditions as they first appear in the sheet."""
    return list(_condition_labels(prepared.sheet[list(dict.fromkeys(columns))]).unique())


def _tie(column: pd.Series, condition: pd.Series, name: str) -> Int[np.ndarray, " conditions"]:
    by_condition = column.groupby(condition, sort=False)
    if (varies := by_condition.nunique() > 1).any():
        raise InputError(
            f"Cannot tie by {name!r}: it varies among the replicates of "
            f"{listing(varies.index[varies])}. Tie by a column that describes conditions."
        )
    if by_condition.first().is_unique:
        raise InputError(
            f"Cannot tie by {name!r}: no two conditions share a value of it. Tie by a column "
            "that groups the conditions."
        )
    return pd.factorize(by_condition.first())[0]


def _count_measured(matrix: Matrix, samples: pd.Index, cells: Cells, covariate: str | None) -> int:
    present = ~np.isnan(cells.value)
    if cells.covariate is not None:
        if lost := np.count_nonzero(present & np.isnan(cells.covariate)):
            notify(
                f"{lost:,} values in {matrix.source} have no matching {covariate}, so they count "
                f"as missing. Fill in the {covariate} to use them."
            )
        present &= cells.covariate > 0 if covariate == "totals" else ~np.isnan(cells.covariate)
    measured = int(present.any(axis=0).sum())
    if not measured:
        raise InputError(f"{matrix.source} has no values to fit. Check that it is the right file.")
    if (empty := ~present.any(axis=1)).any():
        notify(
            f"The samples {listing(samples[empty])} have no values, so their parameters mean "
            "nothing. Remove them."
        )
    if blank := int(np.isnan(cells.value).all(axis=0).sum()):
        notify(
            f"{blank:,} loci in {matrix.source} have no values, so their clusters and states are "
            "only the overall frequencies. Remove them, or ignore their results."
        )
    return measured


def _probe(
    family: Any, emission: Emission, observations: Observations, samples: pd.Index, source: str
) -> np.ndarray | None:
    """Try a user's family on each sample's least and greatest values, before any work."""
    if not isinstance(family, Family):
        return None
    family._require_code("Give the Family itself as `family`.")
    value = observations.cells.value
    extremes = [
        np.nan_to_num(value, nan=np.inf).argmin(1),
        np.nan_to_num(value, nan=-np.inf).argmax(1),
    ]
    cells = observations.subset(np.concatenate(extremes)).cells
    try:
        start = start_emission(emission, observations)
        with jax.enable_x64(True):
            cells = jax.tree.map(np.float64, cells)
            density = np.asarray(_try(emission, start, cells, observations.design))
    except (TypeError, KeyError, AttributeError, ValueError) as error:
        keywords = [*family.parameters, *filter(None, [emission.covariate])]
        raise InputError(
            f"The family {family.name!r} failed with {error!r}. Its distribution must take "
            f"{listing(keywords, 20)} by name and return a NumPyro distribution, and its start "
            "must take a mean and a variance and return every parameter by name."
        ) from error
    if (impossible := density.max(axis=1) <= IMPOSSIBLE / 2).any():
        sample, place = np.argwhere(impossible)[0]
        raise InputError(
            f"{source}, column {samples[sample]!r}: the value {cells.value[sample, place]:g} is "
            f"impossible in the family {family.name!r}. Check the family's support and start."
        )
    return density


@partial(jax.jit, static_argnums=0)
def _try(emission: Emission, start: Any, cells: Cells, design: Design) -> jax.Array:
    return emission.log_components(start.theta, start.shares, emission.transform(cells, design))
