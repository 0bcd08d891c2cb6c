"""What a fit by pattern needs besides the counts: depths, and what the design adjusts for."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from omiczoo.inference.mbasic.pattern.levels import ASSUMED_DISPERSION, Noise
from omiczoo.io.checks import notify
from omiczoo.io.data import Matrix
from omiczoo.mbasic.outliers import notice_extremes
from omiczoo.mbasic.prepare import Prepared
from omiczoo.mbasic.settings import MBASICSettings
from omiczoo.preprocessing.depth import METHODS
from omiczoo.preprocessing.design import make_design
from omiczoo.preprocessing.linear import span
from omiczoo.validation.errors import InputError, listing


class Given(NamedTuple):
    """A pattern's part of `Prepared`."""

    noise: Noise  # with the first depths
    known_depths: bool
    adjusted: list[str]  # the sheet's columns behind the nuisance
    copied: bool  # whether the only replicates were copies


def condition_columns(model: MBASICSettings, matrix: Matrix) -> Sequence[str]:
    if model.formula is None and model.term is None:
        return model.condition
    return make_design(matrix, (), formula=model.formula, term=model.term).replicates


def adapt(model: MBASICSettings, prepared: Prepared, matrix: Matrix) -> Prepared:
    _check_design(pd.Series(prepared.observations.design.condition), matrix.source)
    notice_extremes(prepared.observations.cells, prepared.ids, matrix.source)
    assert matrix.library_sizes is not None
    sizes = matrix.library_sizes[prepared.samples]
    logs = np.log(sizes.where(sizes > 0))
    depth = (logs - logs.mean()).fillna(0).to_numpy()
    adjusts = model.block or model.formula
    nuisance, names = _nuisance(model, prepared, matrix) if adjusts else (None, [])
    added = {name: matrix.factor(name) for name in names if name not in prepared.sheet}
    prepared = prepared._replace(sheet=prepared.sheet.assign(**added))
    known = sizes.name not in (METHODS["tmm"], METHODS["ratios"])
    noise = Noise(depth, np.zeros_like(depth), nuisance=nuisance)
    return prepared._replace(own=Given(noise, known, names, matrix._copied_replicates))


def _nuisance(
    model: MBASICSettings, prepared: Prepared, matrix: Matrix
) -> tuple[np.ndarray | None, list[str]]:
    """Centred columns for what the conditions do not hold, and the sheet's columns behind them."""
    ordered = Matrix(matrix.values.iloc[:1][prepared.samples], matrix.samples)
    design = make_design(
        ordered, model.condition, block=model.block, formula=model.formula, term=model.term
    )
    terms = [term for term in design.adjusted if not set(term.sources) <= set(design.replicates)]
    basis = design.columns(terms)
    columns = span(basis - basis.mean(axis=0))
    cells = span(np.eye(len(prepared.conditions))[prepared.observations.design.condition])
    if span(np.c_[cells, columns]).shape[1] < cells.shape[1] + columns.shape[1]:
        raise InputError(
            "The design is confounded: a pattern has a level for each "
            f"{':'.join(design.replicates)}, and those cannot all be told from "
            f"{listing(term.name for term in terms)}. Check the sheet, or leave that out."
        )
    if columns.shape[1] and cells.shape[1] + columns.shape[1] == len(cells):
        notify(
            f"Once {listing(term.name for term in terms)} is allowed for, no replicates are left, "
            f"so samples are assumed to vary by {ASSUMED_DISPERSION**0.5:.0%} beyond counting "
            "noise. If they vary more, there are too many calls. Add replicates."
        )
    names = list(dict.fromkeys(name for term in terms for name in term.sources))
    return (columns * np.sqrt(len(cells)) if columns.shape[1] else None), names


def _check_design(condition: pd.Series, source: str) -> None:
    if condition.nunique() < 2:
        raise InputError(
            f"A pattern needs two conditions or more, and {source} has one. Check --condition."
        )
    if condition.is_unique:
        notify(
            "No condition has replicates, so samples are assumed to vary by "
            f"{ASSUMED_DISPERSION**0.5:.0%} beyond counting noise. If they vary more, there are "
            "too many calls of up and down, and their error rates are too low. Add replicates."
        )
