"""The way from a matrix to a fit by value."""

from typing import Any

import numpy as np

from omiczoo.csimm.conclusions import (
    conclude_approximation,
    memory_of_draws,
    sample_until_mixed,
)
from omiczoo.csimm.fit import CSIMMFit
from omiczoo.csimm.layout import Layout
from omiczoo.csimm.prepare import Prepared, check_and_arrange
from omiczoo.csimm.settings import CSIMMSettings
from omiczoo.csimm.value.fit import ValueFit
from omiczoo.csimm.value.storage import to_groups
from omiczoo.inference.csimm.categorical import BLOCK
from omiczoo.inference.csimm.contexts import learn_contexts
from omiczoo.inference.csimm.neighbours import BATCH, NEAREST
from omiczoo.inference.csimm.value import variational
from omiczoo.inference.csimm.value.kernel import CSIMMSampler, Draw
from omiczoo.inference.csimm.value.start import capacities
from omiczoo.inference.mcmc import Schedule, run_chains
from omiczoo.inference.runtime import Run
from omiczoo.inference.trees import stack
from omiczoo.io.data import Matrix
from omiczoo.models.csimm.value.density import Profiles
from omiczoo.models.csimm.value.profiles import summarise
from omiczoo.results.labelled import Groups

_MANY_GENES = 1000  # beyond this, splits and merges cost more and gain less, so they are rarer
_STARTS, _DRAWS = 32, 4  # one start is a poor clustering, and only their mean ranks pairs well
_PERIOD, _RARE_PERIOD = 2, 8


def prepare(settings: CSIMMSettings, matrix: Matrix) -> Prepared:
    return check_and_arrange(settings, matrix, _find_contexts, settings.centring == "detect")


def _find_contexts(values: np.ndarray, layout: Layout) -> np.ndarray:
    profiles = layout.average(layout.standardise(values))
    return learn_contexts(np.nan_to_num(profiles), scale_free=False)


def memory(settings: CSIMMSettings, prepared: Prepared) -> int:
    genes, (contexts, width) = len(prepared.ids), prepared.layout.design.sizes.shape
    means = contexts * capacities(genes, contexts)[1] * width * 4
    return memory_of_draws(settings, prepared, means) + 800 * genes * contexts * width


def estimate(settings: CSIMMSettings, prepared: Prepared, run: Run) -> CSIMMFit:
    layout, (genes, samples) = prepared.layout, prepared.values.shape
    values, contexts = layout.standardise(prepared.values), len(layout.contexts)
    profiles = summarise(values, layout.design, settings.variance_floor, run.dtype)
    if settings.method == "variational":
        return _approximate(settings, prepared, profiles, run)
    sampler = CSIMMSampler(
        missing=bool((profiles.replicates < profiles.conditions).any()),
        replicated=bool(profiles.replicated.any()),
        annealing=settings.annealing,
        period=_PERIOD if genes <= _MANY_GENES else _RARE_PERIOD,
        block=run.plan.block(BLOCK, 32 * contexts * capacities(genes, contexts)[1]),
        batch=run.plan.block(BATCH, 8 * (NEAREST * samples + genes)),
    )
    thin = settings.thin or (64 if genes <= 400 else 16)
    # A kept draw must follow a cold cycle, and with "always" every other one is heated.
    thin += thin % 2 * (settings.annealing == "always")
    firsts = variational.draws(profiles, settings.chains, 1, variational.Tuning(), run.alone)
    starts = [
        sampler.init(run.key(0, at), profiles, at)._replace(parameters=first)
        for at, (first,) in enumerate(firsts)
    ]

    def sample(schedule: Schedule, run: Run) -> Groups:
        draws = run_chains(sampler, profiles, schedule, run, starts=starts).draws
        return to_groups(draws, prepared.ids, layout) | prepared.to_groups()

    return sample_until_mixed(ValueFit, settings, sample, thin, genes, run)


def _approximate(
    settings: CSIMMSettings, prepared: Prepared, profiles: Profiles, run: Run
) -> CSIMMFit:
    with run.progress("Fitting", 1) as advance:
        found = variational.draws(
            profiles,
            settings.starts or _STARTS,
            settings.draws or _DRAWS,
            variational.Tuning(),
            run.alone,
        )
        advance(1)
    parameters = stack(stack(draws) for draws in found)
    unsampled: Any = np.zeros(parameters.global_labels.shape[:2])
    groups = to_groups(
        Draw(parameters, unsampled, unsampled, unsampled[..., None].repeat(2, -1)),
        prepared.ids,
        prepared.layout,
    )
    return conclude_approximation(ValueFit, settings, groups | prepared.to_groups(), True, run)
