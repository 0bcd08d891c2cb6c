"""Random parameters for simulated loci whose states are levels of signal."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from omiczoo.inference.runtime import Run
from omiczoo.mbasic.form import Scenario
from omiczoo.mbasic.settings import MBASICSettings
from omiczoo.models.mbasic.cells import Design
from omiczoo.models.mbasic.value.density import Parameters, Spec, typical_control
from omiczoo.models.mbasic.value.mixture import singleton_nodes
from omiczoo.models.mbasic.value.simulate import simulate as draw_units


def drawer(
    model: MBASICSettings, plan: Scenario, generator: np.random.Generator, run: Run
) -> Callable[[slice], Any]:
    spec, states, clusters = model._spec(plan.kind), model.states, model.clusters[0]
    samples, conditions = len(plan.condition), plan.condition.max() + 1
    typical = typical_control(spec.emission, plan.covariate) if plan.kind == "control" else None
    theta = _distributions(generator, model._family_name, samples, states, plan.separation)
    central, alone = np.prod(singleton_nodes(states), axis=1) ** 4, plan.singletons
    parameters = Parameters(
        spec.emission.family.unconstrain(theta).reshape(len(theta), samples, states),
        np.ones((samples, states)),
        _profiles(generator, clusters, conditions, states, plan.fidelity, plan.tied),
        np.r_[np.full(clusters, (1 - alone) / clusters), alone * central / central.sum()],
    )
    design = Design(plan.condition, typical)
    return partial(_draw_values, spec, parameters, design, plan.covariate, run)


def _draw_values(
    spec: Spec, parameters: Parameters, design: Design, covariate: Any, run: Run, chunk: slice
) -> Any:
    known = run.cast((parameters, design, None if covariate is None else covariate[:, chunk]))
    return draw_units(spec, chunk.stop - chunk.start, run.key(chunk.start), *known)


def _distributions(
    generator: np.random.Generator, family: str, samples: int, states: int, separation: float
) -> list[np.ndarray]:
    """Each sample's parameters, which differ a little from the next sample's."""
    steps = separation * np.arange(states) + generator.normal(0, 0.2, (samples, 1))
    jitter = generator.lognormal(0, 0.1, (samples, states))
    probability = 1 / (1 + np.exp(0.6 * (separation * (states - 1) / 2 - steps)))
    return {
        "lognormal": [2 + 0.45 * steps, 0.45 * jitter],
        "student-t": [2 + 0.45 * steps, 0.35 * jitter, 5 * jitter],
        "negbin": [4 * np.exp(0.55 * steps), 6 * jitter],
        "binomial": [probability],
        "beta-binomial": [probability, 20 * jitter],
        "observed": [],
    }[family]


def _profiles(
    generator: np.random.Generator,
    clusters: int,
    conditions: int,
    states: int,
    fidelity: float,
    tied: int,
) -> np.ndarray:
    """Random patterns of usual states: the best separated of several draws."""
    patterns = generator.integers(states, size=(20, clusters, conditions))
    patterns[:, :tied] = patterns[:, :tied, np.arange(conditions) // 2 * 2]
    closest = [
        np.sort((p[:, None] != p).sum(axis=-1), axis=None)[clusters:][:1].sum() for p in patterns
    ]
    usual = patterns[np.argmax(closest), ..., None] == np.arange(states)
    return np.where(usual, fidelity, (1 - fidelity) / (states - 1))
