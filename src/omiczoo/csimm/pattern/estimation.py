"""The way from a matrix to a fit by pattern."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from omiczoo.csimm.conclusions import conclude, memory_of_draws
from omiczoo.csimm.fit import CSIMMFit
from omiczoo.csimm.layout import Layout
from omiczoo.csimm.pattern.fit import PatternFit
from omiczoo.csimm.pattern.profiles import patterns_of
from omiczoo.csimm.pattern.storage import to_groups
from omiczoo.csimm.prepare import Prepared, check_and_arrange
from omiczoo.csimm.settings import CSIMMSettings
from omiczoo.inference.csimm.contexts import learn_contexts
from omiczoo.inference.csimm.neighbours import BATCH, NEAREST, nearest_genes
from omiczoo.inference.csimm.pattern.kernel import PatternSampler, Problem, module_slots
from omiczoo.inference.csimm.pattern.whitening import learn_whitening, z_scores
from omiczoo.inference.mcmc import Schedule, run_chains
from omiczoo.inference.runtime import Run
from omiczoo.io.data import Matrix
from omiczoo.validation.errors import InputError

_FEWEST_CONDITIONS = 4  # for a pattern, which loses one to its baseline and one to its size


@dataclass(frozen=True)
class Whitened(Prepared):
    whitening: np.ndarray

    def to_groups(self) -> dict[str, xr.Dataset]:
        groups = super().to_groups()
        groups["constant_data"]["whitening"] = ("condition", "axis"), self.whitening
        return groups


def prepare(settings: CSIMMSettings, matrix: Matrix) -> Whitened:
    prepared = check_and_arrange(settings, matrix, _find_contexts, detect_centring=False)
    whitening = _whitening(matrix, prepared.values, prepared.layout)
    return Whitened(**vars(prepared), whitening=whitening)


def _find_contexts(values: np.ndarray, layout: Layout) -> np.ndarray:
    """Whitening would blur the contexts, so it is left out."""
    return learn_contexts(z_scores(layout.average(values)), scale_free=True)


def _whitening(matrix: Matrix, values: np.ndarray, layout: Layout) -> np.ndarray:
    profiles = layout.average(values)
    if profiles.shape[1] < _FEWEST_CONDITIONS:
        raise InputError(
            f"A pattern needs at least {_FEWEST_CONDITIONS} conditions, and {matrix.source} has "
            f"{profiles.shape[1]}. Cluster by value."
        )
    if not (np.fmax.reduce(profiles, 1) > np.fmin.reduce(profiles, 1)).any():
        raise InputError(
            f"No gene of {matrix.source} changes, so there are no patterns. Check the values."
        )
    return learn_whitening(profiles)


def memory(settings: CSIMMSettings, prepared: Whitened) -> int:
    genes, axes = len(prepared.ids), len(prepared.whitening)
    gaps = int(np.isnan(prepared.layout.average(prepared.values)).sum())
    means = module_slots(genes) * axes * 4
    return memory_of_draws(settings, prepared, means) + 80 * axes * (genes + gaps)


def estimate(settings: CSIMMSettings, prepared: Whitened, run: Run) -> CSIMMFit:
    layout, (genes, samples) = prepared.layout, prepared.values.shape
    patterns = patterns_of(prepared.values, layout, prepared.whitening, run.dtype)
    neighbours: Any = nearest_genes(np.asarray(patterns.values), np.arange(genes))
    sampler = PatternSampler(min(run.plan.block(BATCH, 8 * (NEAREST * samples + genes)), 8 * BATCH))
    size = patterns.values.size
    thin = settings.thin or (64 if size <= 100_000 else 32 if size <= 400_000 else 16)
    schedule = Schedule(settings.chains, settings.warmup, settings.draws, thin, max(1, 64 // thin))
    draws = run_chains(sampler, Problem(patterns, neighbours), schedule, run).draws
    groups = to_groups(draws, prepared.ids, layout) | prepared.to_groups()
    return conclude(PatternFit, settings, groups, settings.draws * thin, run)
