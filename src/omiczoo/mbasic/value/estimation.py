"""From data to a fit by value."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from omiczoo.inference.mbasic.observations import Observations
from omiczoo.inference.mbasic.value import procedure
from omiczoo.inference.mbasic.value.baselines import TREE_UNITS
from omiczoo.inference.mbasic.value.layout import is_tabulated
from omiczoo.inference.mbasic.value.selection import Options
from omiczoo.inference.runtime import Run
from omiczoo.io.data import Matrix
from omiczoo.mbasic.checks import require_possible
from omiczoo.mbasic.form import Form
from omiczoo.mbasic.prepare import Prepared, prepare
from omiczoo.mbasic.settings import MBASICSettings
from omiczoo.mbasic.value.findings import diagnose
from omiczoo.mbasic.value.fit import ValueFit
from omiczoo.mbasic.value.prepare import adapt
from omiczoo.mbasic.value.replicates import of_values
from omiczoo.mbasic.value.simulate import drawer
from omiczoo.mbasic.value.storage import lay_out
from omiczoo.preprocessing.intake import Taken, take_in


class _Task(NamedTuple):
    """The parts of `Prepared` that every process needs."""

    observations: Observations
    ties: np.ndarray
    covariate: str | None
    measured: int


def _take_in(model: MBASICSettings, matrix: Matrix, replicates: Sequence[str | None]) -> Taken:
    return take_in(matrix, replicates, None)  # each sample has its own distributions


def _prepare(model: MBASICSettings, matrix: Matrix) -> Prepared:
    return adapt(model, prepare(model, matrix, model.condition), matrix.source)


def _memory(model: MBASICSettings, prepared: Prepared) -> int:
    cells, emission = prepared.observations.cells, model._spec(prepared.covariate).emission
    (samples, loci), clusters = cells.value.shape, max(model.clusters)
    each, fixed = 28 * samples * (1 + (cells.covariate is not None)), 0
    each += 8 * len(prepared.conditions) * (model.states + 1)
    if model.singletons == "free":
        each += 8 * model.states * (2 * len(model.clusters) + 2 * clusters * len(model.tie) + 20)
    if is_tabulated(emission):
        fixed += 200 * samples * sum(emission.components) * len(np.unique(cells.value[0]))
    if model.method == "se-hc":
        fixed += 8 * min(loci, TREE_UNITS) ** 2
    return loci * each + fixed


def _search(model: MBASICSettings, prepared: Any, run: Run) -> Any:
    observations, ties, covariate, measured = run.from_first(
        _Task, lambda: _Task(*(getattr(prepared, name) for name in _Task._fields))
    )
    spec = model._spec(None if covariate is None else str(covariate))
    penalty = np.log(measured) / 2 if model.criterion == "bic" else 1.0
    limits = model.starts, model.tolerance, model.max_iterations
    options = Options(model.clusters, ties, penalty, *limits)
    return procedure.fit(spec, model.method, observations, options, run)


def _estimate(model: MBASICSettings, prepared: Prepared, run: Run) -> ValueFit:
    outcome = _search(model, prepared, run)
    require_possible(model, outcome.units.log_likelihood, prepared.ids)
    groups, metrics = lay_out(model, prepared, outcome, of_values(model, prepared, outcome, run))
    converged, warnings = diagnose(model, prepared, outcome, groups)
    return ValueFit.from_run(
        model, run, groups, converged=converged, warnings=warnings, metrics=metrics
    )


FORM: Form = Form(_take_in, _prepare, _memory, _search, _estimate, drawer)
