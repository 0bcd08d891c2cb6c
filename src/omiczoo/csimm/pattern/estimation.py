"""The way from a matrix to a fit by pattern."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from omiczoo.csimm.conclusions import (
    conclude_approximation,
    memory_of_draws,
    sample_until_mixed,
)
from omiczoo.csimm.fit import CSIMMFit
from omiczoo.csimm.layout import Layout
from omiczoo.csimm.pattern.fit import PatternFit
from omiczoo.csimm.pattern.profiles import patterns_of
from omiczoo.csimm.pattern.storage import to_groups
from omiczoo.csimm.prepare import Prepared, check_and_arrange
from omiczoo.csimm.settings import CSIMMSettings
from omiczoo.inference.csimm.contexts import learn_contexts
from omiczoo.inference.csimm.neighbours import BATCH, NEAREST, nearest_genes
from omiczoo.inference.csimm.pattern import variational
from omiczoo.inference.csimm.pattern.kernel import PatternSampler, Problem, module_slots
from omiczoo.inference.csimm.pattern.whitening import learn_whitening, z_scores
from omiczoo.inference.mcmc import Schedule, run_chains
from omiczoo.inference.runtime import Run
from omiczoo.inference.trees import stack, to_host
from omiczoo.io.data import Matrix
from omiczoo.results.labelled import Groups
from omiczoo.validation.errors import InputError

_STARTS, _DRAWS = 12, 8  # with fewer starts, two seeds agree less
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
    sampler = PatternSampler(min(run.plan.block(BATCH, 8 * (NEAREST * samples + genes)), 8 * BATCH))
    approximate, tuning = settings.method == "variational", variational.Tuning()
    with run.progress("Fitting", 1) as advance:
        count = (settings.starts or _STARTS) if approximate else settings.chains
        options, settled = variational.fit(patterns, count, tuning, run.alone)
        advance(1)
    neighbours: Any = (
        None if approximate else nearest_genes(np.asarray(patterns.values), np.arange(genes))
    )
    problem = Problem(patterns, neighbours)
    blank = sampler.init(run.key(0), problem, 0)
    starts = [
        blank._replace(
            parameters=blank.parameters._replace(labels=x.labels[:, 0], grades=x.grades[:, 0])
        )
        for x in options
    ]
    if approximate:

        def draw(at: int) -> Any:
            sizes = settings.draws or _DRAWS, tuning.settling
            return to_host(
                variational.draw(*sizes, run.key(4, at), problem, starts[at], options[at])
            )

        groups = to_groups(stack(run.alone.map(draw, range(count))), prepared.ids, layout)
        return conclude_approximation(
            PatternFit, settings, groups | prepared.to_groups(), settled.all(), run
        )

    def sample(schedule: Schedule, run: Run) -> Groups:
        draws = run_chains(sampler, problem, schedule, run, starts=starts).draws
        return to_groups(draws, prepared.ids, layout) | prepared.to_groups()

    size = patterns.values.size
    thin = settings.thin or (64 if size <= 100_000 else 32 if size <= 400_000 else 16)
    return sample_until_mixed(PatternFit, settings, sample, thin, genes, run)
