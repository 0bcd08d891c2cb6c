"""Check a matrix against the settings, and arrange it for the search and the test."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from omiczoo.inference.mixl.outliers import Envelope, find_envelope
from omiczoo.io.checks import notify
from omiczoo.io.data import Matrix
from omiczoo.io.screened import Screened
from omiczoo.mixl.assigning import set_aside
from omiczoo.mixl.conditions import average_replicates, checked_conditions, same_label
from omiczoo.mixl.designs import Terms, for_patterns, make_terms
from omiczoo.mixl.differences import usable_screen
from omiczoo.mixl.settings import MixLSettings
from omiczoo.models.mixl.pattern import FEWEST_CONDITIONS, z_scores
from omiczoo.preprocessing.scale import to_log_scale
from omiczoo.validation.errors import InputError, listing

_LARGEST = 1e100  # so that squares and their sums are finite


class Prepared(NamedTuple):
    values: pd.DataFrame  # genes by conditions
    fitted: np.ndarray  # the genes that have values and are not set aside
    samples: pd.DataFrame  # genes by samples, on the log scale
    sheet: pd.DataFrame  # each sample's level, time, condition and block
    terms: Terms
    scale: str
    screened: Screened | None
    envelope: Envelope | None  # if there are wild genes


def prepare(settings: MixLSettings, matrix: Matrix) -> Prepared:
    matrix, scale = to_log_scale(matrix)
    sheet, source = checked_conditions(matrix, settings), matrix.source
    values, most = average_replicates(matrix, sheet), max(settings._sizes)
    shared = next((time for time in sheet["time"] if same_label(time, settings.shared_time)), None)
    terms = make_terms(settings.design, sheet, settings.time, shared)
    _check_values(values, most, source)
    present, envelope = values.notna().any(axis=1).to_numpy(), None
    if settings._pattern:
        terms = for_patterns(terms, values.columns[0])
    else:
        envelope = find_envelope(values[present].to_numpy())
    aside = set_aside(values.to_numpy(), settings._pattern, envelope)
    if settings._pattern:
        _check_patterns(values[~aside], most, source)
    elif aside.any():
        _check_values(values[~aside], most, source)
    _name_unfitted(values.index[aside], values.index[~present & ~aside], settings._pattern)
    samples = matrix.values[sheet.index]
    screened = usable_screen(matrix, tested=sheet["level"].nunique() > 1)
    fitted = present & ~aside
    return Prepared(values, fitted, samples, sheet, terms, scale.to_json(), screened, envelope)


def _check_values(values: pd.DataFrame, clusters: int, source: str) -> None:
    blank = values.isna()
    genes, conditions = int((~blank).any(axis=1).sum()), values.shape[1]
    if blank.all().any():
        raise InputError(
            f"{source} has no values for {listing(values.columns[blank.all()])}. "
            "Remove those samples from the matrix and the sheet."
        )
    if clusters > genes:
        raise InputError(
            f"There are more clusters ({clusters}) than genes with values ({genes}) in {source}. "
            "Ask for fewer clusters."
        )
    if genes < conditions + 2:
        raise InputError(
            f"{source} has {genes} genes with values, and {conditions} conditions need at least "
            f"{conditions + 2}. Add genes, or check that genes are in rows."
        )
    if (values.min() == values.max()).all():
        raise InputError(
            f"All genes in {source} have the same values, so there is nothing to cluster."
        )
    if not 1 / _LARGEST < np.nanmax(np.abs(values.to_numpy())) < _LARGEST:
        raise InputError(
            f"The values in {source} are too large or too small to square. Rescale them."
        )


def _check_patterns(values: pd.DataFrame, clusters: int, source: str) -> None:
    if values.empty:
        raise InputError(
            f"No gene of {source} has a pattern, which takes {FEWEST_CONDITIONS} conditions with "
            "values that are not all equal. Cluster by value instead."
        )
    patterns = pd.DataFrame(z_scores(values.to_numpy()).round(9), columns=values.columns)
    _check_values(patterns, clusters, f"the patterns of {source}")


def _name_unfitted(aside: pd.Index, empty: pd.Index, pattern: bool) -> None:
    if len(aside):
        reason = "lie far outside all the others, so check them for errors or codes such as -99"
        if pattern:
            reason = f"are constant or have under {FEWEST_CONDITIONS} values, and so no pattern"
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
