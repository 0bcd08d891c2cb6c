"""Apply a stored mixture to genes, some of which it may have to leave in cluster 0."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float

from omiczoo.inference.mixl.outliers import Envelope
from omiczoo.inference.mixl.scoring import score_genes
from omiczoo.inference.runtime import Run
from omiczoo.mixl.storage import stored_envelope, stored_variant
from omiczoo.models.mixl.density import Gaussians
from omiczoo.models.mixl.pattern import has_pattern

Values = Float[np.ndarray, "genes conditions"]


def set_aside(
    values: Values, pattern: bool, envelope: Envelope | None
) -> Bool[np.ndarray, " genes"]:
    """The genes that take no part in a fit: those with no pattern, or with wild values."""
    if pattern:
        return ~has_pattern(values)
    return np.zeros(len(values), bool) if envelope is None else envelope.excludes(values)


def score_all(
    mixtures: Gaussians, model: xr.Dataset, values: Values, run: Run, room: int
) -> Iterator[tuple[Float[np.ndarray, " genes"], Float[np.ndarray, "genes components"]]]:
    """`score_genes` for any genes. One without a pattern has a log-likelihood of NaN."""
    variant = stored_variant(model)
    aside = set_aside(values, variant.pattern, stored_envelope(model))
    blank = aside & variant.pattern
    stand_in = np.arange(values.shape[1], dtype=float)
    scored = score_genes(mixtures, variant, np.where(blank[:, None], stand_in, values), run, room)
    for log_likelihood, probabilities in scored:
        probabilities[aside] = np.arange(probabilities.shape[1]) == 0
        yield np.where(blank, np.nan, log_likelihood), probabilities


def labelled(probabilities: np.ndarray, ids: pd.Index, model: xr.Dataset) -> pd.DataFrame:
    """Genes by clusters, with a column 0 only if the fit can leave a gene unassigned."""
    frame, variant = pd.DataFrame(probabilities, ids), stored_variant(model)
    able = variant.pattern or variant.background or stored_envelope(model) is not None
    return frame if able else frame.drop(columns=0)
