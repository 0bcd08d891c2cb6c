"""The way from a matrix to a fit by value."""

import numpy as np

from omiczoo.csimm.conclusions import conclude, memory_of_draws
from omiczoo.csimm.fit import CSIMMFit
from omiczoo.csimm.layout import Layout
from omiczoo.csimm.prepare import Prepared, check_and_arrange
from omiczoo.csimm.settings import CSIMMSettings
from omiczoo.csimm.value.fit import ValueFit
from omiczoo.csimm.value.storage import to_groups
from omiczoo.inference.csimm.categorical import BLOCK
from omiczoo.inference.csimm.contexts import learn_contexts
from omiczoo.inference.csimm.neighbours import BATCH, NEAREST
from omiczoo.inference.csimm.value.kernel import CSIMMSampler
from omiczoo.inference.csimm.value.start import capacities
from omiczoo.inference.mcmc import Schedule, run_chains
from omiczoo.inference.runtime import Run
from omiczoo.io.data import Matrix
from omiczoo.models.csimm.value.profiles import summarise

_MANY_GENES = 1000  # beyond this, splits and merges cost more and gain less, so they are rarer
_PERIOD, _RARE_PERIOD = 4, 8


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
    schedule = Schedule(settings.chains, settings.warmup, settings.draws, thin, max(1, 64 // thin))
    draws = run_chains(sampler, profiles, schedule, run).draws
    groups = to_groups(draws, prepared.ids, layout) | prepared.to_groups()
    return conclude(ValueFit, settings, groups, settings.draws * thin, run)
