"""Check a matrix against the settings, and arrange it for the search and the test."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from omiczoo.io.checks import notify
from omiczoo.io.data import Matrix
from omiczoo.io.screened import Screened
from omiczoo.mixl.checks import check_values
from omiczoo.mixl.conditions import average_replicates, checked_conditions, same_label
from omiczoo.mixl.designs import Terms, make_terms
from omiczoo.mixl.form import Form
from omiczoo.mixl.permutation import usable_screen
from omiczoo.mixl.settings import MixLSettings
from omiczoo.preprocessing.scale import to_log_scale
from omiczoo.validation.errors import listing


class Prepared(NamedTuple):
    values: pd.DataFrame  # genes by conditions
    fitted: np.ndarray  # the genes that have values and are not set aside
    samples: pd.DataFrame  # genes by samples, on the log scale
    sheet: pd.DataFrame  # each sample's level, time, condition and block
    terms: Terms
    scale: str
    screened: Screened | None
    constants: dict[str, Any]  # the form's own, as xarray writes a Dataset


def prepare(settings: MixLSettings, form: Form, matrix: Matrix) -> Prepared:
    matrix, scale = to_log_scale(matrix)
    sheet, source = checked_conditions(matrix, settings), matrix.source
    values, most = average_replicates(matrix, sheet), max(settings._sizes)
    shared = next((time for time in sheet["time"] if same_label(time, settings.shared_time)), None)
    terms = make_terms(settings.design, sheet, settings.time, shared)
    check_values(values, most, source)
    present = values.notna().any(axis=1).to_numpy()
    aside, reason, terms, constants = form.admit(values, terms, most, source)
    _name_unfitted(values.index[aside], reason, values.index[~present & ~aside])
    samples = matrix.values[sheet.index]
    screened = usable_screen(matrix, tested=sheet["level"].nunique() > 1)
    fitted = present & ~aside
    return Prepared(
        values, fitted, samples, sheet, terms, scale.to_json(), screened, constants.to_dict()
    )


def _name_unfitted(aside: pd.Index, reason: str, empty: pd.Index) -> None:
    if len(aside):
        notify(
            f"Some genes ({len(aside):,}: {listing(aside, 4)}) {reason}. They do not affect the "
            "fit, and are listed as unassigned, in cluster 0."
        )
    if len(empty):
        notify(
            f"Some genes have no values ({len(empty):,}: {listing(empty, 3)}). They do not affect "
            "the fit, and are listed under the largest cluster, with its weight as their "
            "probability. Leave them out of later analyses."
        )
