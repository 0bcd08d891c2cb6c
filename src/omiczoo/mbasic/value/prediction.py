"""Describe or draw loci under the draws of a fit by value."""

import numpy as np
from jaxtyping import Float

from omiczoo.core.posterior import AVERAGED_DRAWS
from omiczoo.inference.mbasic.observations import Observations
from omiczoo.inference.mbasic.value import procedure
from omiczoo.inference.mbasic.value.e_step import Units
from omiczoo.inference.runtime import Run
from omiczoo.inference.trees import take
from omiczoo.mbasic.prediction import like_observed, require_code
from omiczoo.mbasic.settings import MBASICSettings
from omiczoo.mbasic.storage import read_observations, read_spec
from omiczoo.mbasic.value.storage import read_parameters
from omiczoo.models.mbasic.value.simulate import simulate
from omiczoo.results.labelled import Groups, draw_count, evenly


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
    known = run.cast((observations.design, *observations.cells[1:]))

    def one(index: int, chosen: int) -> np.ndarray:
        drawn = run.cast(take(parameters, chosen)._replace(own=own))
        values = simulate(spec, observations.units, run.key(index), drawn, *known).values
        return np.asarray(values).T

    with run.scope():
        chosen = run.generator().integers(len(parameters.weights), size=count)
        return like_observed(settings, groups, np.stack([one(*pair) for pair in enumerate(chosen)]))
