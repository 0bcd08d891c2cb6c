"""From data to a fit by pattern."""

from collections.abc import Sequence
from typing import Any

from omiczoo.inference.mbasic.pattern import procedure
from omiczoo.inference.mbasic.pattern.levels import fit_noise
from omiczoo.inference.runtime import Run
from omiczoo.io.data import Matrix
from omiczoo.mbasic.checks import require_possible
from omiczoo.mbasic.form import Form
from omiczoo.mbasic.pattern.findings import SIGNIFICANCE, diagnose
from omiczoo.mbasic.pattern.fit import PatternFit
from omiczoo.mbasic.pattern.prepare import adapt, condition_columns
from omiczoo.mbasic.pattern.replicates import of_patterns, permutation_p
from omiczoo.mbasic.pattern.simulate import drawer
from omiczoo.mbasic.pattern.storage import lay_out
from omiczoo.mbasic.prepare import Prepared, prepare
from omiczoo.mbasic.settings import MBASICSettings
from omiczoo.preprocessing.depth import Normalisation
from omiczoo.preprocessing.intake import Taken, take_in


def _normalisation(model: MBASICSettings) -> Normalisation:
    return Normalisation(size_factors=model.depth) if model.depth else model


def _take_in(model: MBASICSettings, matrix: Matrix, _: Sequence[str | None]) -> Taken:
    return take_in(matrix, condition_columns(model, matrix), _normalisation(model), counts=True)


def _prepare(model: MBASICSettings, matrix: Matrix) -> Prepared:
    if matrix.library_sizes is None:  # `prepare` was called by itself
        matrix = _normalisation(model)._with_library_sizes(matrix)
    return adapt(model, prepare(model, matrix, condition_columns(model, matrix)), matrix)


def _memory(model: MBASICSettings, prepared: Prepared) -> int:
    return len(prepared.ids) * (20 * len(prepared.samples) + 36 * len(prepared.conditions))


def _search(model: MBASICSettings, prepared: Any, run: Run) -> None:
    """It is fitted to a sample of the loci, so other processes add nothing."""


def _estimate(model: MBASICSettings, prepared: Prepared, run: Run) -> PatternFit:
    options = procedure.Options(
        logged=model._logged,
        sizes=model.clusters,
        singletons=model.singletons != "none",
        fold_change=model.fold_change,
        criterion=model.criterion,
        starts=model.starts,
        tolerance=model.tolerance,
        max_iterations=model.max_iterations,
        known_depths=prepared.own.known_depths,
    )
    observations, alone = prepared.observations, run.alone
    sample = observations.subset(procedure.sampled_units(observations))
    noise = fit_noise(model._logged, sample, prepared.own.noise, known_depths=options.known_depths)
    p = permutation_p(prepared, noise, alone)
    doubted = p > SIGNIFICANCE or prepared.own.copied
    outcome = procedure.fit(observations, noise, options, alone, doubted=doubted)
    require_possible(model, outcome.loci.log_likelihood, prepared.ids)
    agreement = of_patterns(model, prepared, outcome.padded, alone)
    groups, metrics = lay_out(model, prepared, outcome, agreement, p)
    warnings = diagnose(model, groups, converged=outcome.converged)
    return PatternFit.from_run(
        model, run, groups, converged=outcome.converged, warnings=warnings, metrics=metrics
    )


FORM: Form = Form(_take_in, _prepare, _memory, _search, _estimate, drawer)
