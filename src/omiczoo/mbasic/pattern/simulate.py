"""Random parameters for simulated loci that change around their baselines."""

from collections.abc import Callable
from typing import Any

import numpy as np

from omiczoo.inference.runtime import Run
from omiczoo.mbasic.form import Scenario
from omiczoo.mbasic.settings import MBASICSettings
from omiczoo.models.mbasic.pattern.density import SCALES, Mixture
from omiczoo.models.mbasic.pattern.simulate import simulate_patterns
from omiczoo.validation.arguments import positive_number

_DISPERSION = 0.04


def drawer(
    model: MBASICSettings, plan: Scenario, generator: np.random.Generator, run: Run
) -> Callable[[slice], Any]:
    """Samples differ in depth, and a control multiplies the signal as copy number would."""
    condition, control = plan.condition, plan.covariate
    shape = model.clusters[0], condition.max() + 1
    mixture = _mixture(generator, *shape, plan.separation / 4, plan.unchanged, plan.singletons)
    typical = np.log(positive_number("mean_count", plan.mean_count))
    baseline = generator.normal(typical, 1, plan.loci)
    depth = run.generator(1).lognormal(0, 0.2, (len(condition), 1))

    def draw(chunk: slice) -> Any:
        scaling = depth if control is None else depth * (1 + control[:, chunk]) / 9
        known = run.cast((mixture, baseline[chunk], condition, scaling, (1.0, _DISPERSION)))
        drawn = simulate_patterns(model._logged, run.key(chunk.start), *known)
        values, change, group = map(np.asarray, drawn)
        states = np.digitize(change, np.log(model.fold_change) * np.array([-1, 1]))
        return values, states, (group + 1) % len(mixture.weights)

    return draw


def _mixture(
    generator: np.random.Generator,
    clusters: int,
    conditions: int,
    size: float,
    unchanged: float,
    singletons: float,
) -> Mixture:
    """Each cluster is a step up or down in some conditions: the best separated of several draws."""
    steps = generator.choice([-1, 0, 1], (50, clusters + 1, conditions), p=[0.3, 0.4, 0.3])
    steps[:, -1] = 0
    centred = steps - steps.mean(axis=-1, keepdims=True)
    apart = ((centred[:, None] - centred[:, :, None]) ** 2).sum(axis=-1) + 1e9 * np.eye(
        clusters + 1
    )
    centres = np.vstack([size * centred[apart.min(axis=(1, 2)).argmax()], np.zeros(conditions)])
    others = np.r_[np.full(clusters, (1 - unchanged) / clusters), unchanged]
    return Mixture(
        centres, np.r_[(1 - singletons) * others, singletons], np.eye(len(SCALES))[[2, 0, 6]]
    )
