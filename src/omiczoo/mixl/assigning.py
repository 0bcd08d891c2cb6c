"""Apply a stored mixture to genes, some of which it may have to leave in cluster 0."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from omiczoo.inference.mixl.scoring import score_genes
from omiczoo.inference.runtime import Run
from omiczoo.mixl.form import Form, Values
from omiczoo.models.mixl.gaussians import Gaussians


def score_all(
    form: Form, mixtures: Gaussians, model: xr.Dataset, values: Values, run: Run, room: int
) -> Iterator[tuple[Float[np.ndarray, " genes"], Float[np.ndarray, "genes components"]]]:
    """`score_genes` for any genes. One that the form cannot score has a log-likelihood of NaN."""
    aside, blank = form.set_aside(values, model), ~form.has_likelihood(values)
    aside = aside | bool(model.attrs.get("no_clusters"))
    stand_in = np.arange(values.shape[1], dtype=float)
    scored = score_genes(
        mixtures,
        form.kernel,
        form.variant(model),
        np.where(blank[:, None], stand_in, values),
        run,
        room,
    )
    for log_likelihood, probabilities in scored:
        probabilities[aside] = np.arange(probabilities.shape[1]) == 0
        yield np.where(blank, np.nan, log_likelihood), probabilities


def labelled(
    form: Form, probabilities: np.ndarray, ids: pd.Index, model: xr.Dataset
) -> pd.DataFrame:
    """Genes by clusters, with a column 0 only if the fit can leave a gene unassigned."""
    frame, able = (
        pd.DataFrame(probabilities, ids),
        form.variant(model).background or form.can_set_aside(model),
    )
    if model.attrs.get("no_clusters"):
        return frame[[0]]
    return frame if able else frame.drop(columns=0)
