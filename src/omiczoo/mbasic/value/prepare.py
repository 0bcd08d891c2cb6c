"""What a fit by value fixes before EM: ceilings, and how the lowest state follows a control."""

from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from omiczoo.inference.mbasic.observations import Observations
from omiczoo.inference.mbasic.value.controls import control_weights
from omiczoo.inference.mbasic.value.starts import start_emission
from omiczoo.mbasic.family import Family
from omiczoo.mbasic.outliers import notice_extremes
from omiczoo.mbasic.prepare import Prepared
from omiczoo.mbasic.settings import SCALABLE, MBASICSettings
from omiczoo.models.mbasic.cells import Cells, Design
from omiczoo.models.mbasic.emission import Emission
from omiczoo.models.mbasic.families import IMPOSSIBLE
from omiczoo.models.mbasic.value.density import typical_control
from omiczoo.validation.errors import InputError, listing


def adapt(model: MBASICSettings, prepared: Prepared, source: str) -> Prepared:
    """`own` is a user's log-density at a few cells, by which a checkpoint knows the family."""
    observations, emission = prepared.observations, model._spec(prepared.covariate).emission
    if model.family in SCALABLE:
        treated = " Each counts as no higher than the highest of the rest."
        ceiling = notice_extremes(observations.cells, prepared.ids, source, treated)
        observations = observations._replace(design=observations.design._replace(ceiling=ceiling))
    if prepared.covariate == "control":
        observations = _with_control(model, emission, observations)
    probe = _probe(model.family, emission, observations, pd.Index(prepared.samples), source)
    return prepared._replace(observations=observations, own=probe)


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
