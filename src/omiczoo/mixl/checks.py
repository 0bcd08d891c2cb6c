"""Refuse values that no mixture could be fitted to."""

import numpy as np
import pandas as pd

from omiczoo.validation.errors import InputError, listing

_LARGEST = 1e100  # so that squares and their sums are finite


def check_values(values: pd.DataFrame, clusters: int, source: str) -> None:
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
