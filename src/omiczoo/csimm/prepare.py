"""The checks and the arrangement of the data that both forms need."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from omiczoo.csimm.layout import Layout, arrange
from omiczoo.csimm.settings import CSIMMSettings
from omiczoo.io.checks import notify
from omiczoo.io.data import Matrix
from omiczoo.preprocessing.scale import to_log_scale
from omiczoo.validation.errors import InputError, listing


@dataclass(frozen=True)
class Prepared:
    ids: pd.Index
    values: np.ndarray
    layout: Layout
    scale: str

    def to_groups(self) -> dict[str, xr.Dataset]:
        coordinates = {"id": self.ids.to_numpy(object), "sample": self.layout.samples}
        expression = {"expression": (("id", "sample"), self.values.copy())}
        return {
            "observed_data": xr.Dataset(expression, coordinates, {"scale": self.scale}),
            "constant_data": self.layout.to_dataset(),
        }


def check_and_arrange(
    settings: CSIMMSettings,
    matrix: Matrix,
    find_contexts: Callable[[np.ndarray, Layout], np.ndarray],
    detect_centring: bool,
) -> Prepared:
    """`find_contexts` numbers each condition's context, if they are to be learned."""
    matrix, scale = to_log_scale(matrix)
    ids, learned = matrix.values.index, None
    if len(ids) < 2:
        raise InputError(f"{matrix.source} has only one gene. Clustering needs at least two.")
    if (settings.clusters or 0) > len(ids):
        raise InputError(
            f"{settings.clusters} clusters were asked for, but {matrix.source} has only "
            f"{len(ids)} genes. Ask for fewer clusters."
        )
    if settings.learn_contexts:
        values, layout = arrange(matrix, None, settings.condition, False)
        numbers = find_contexts(values, layout)[layout.cells]
        learned = np.array([f"context{number + 1}" for number in numbers], object)
    values, layout = arrange(matrix, settings.context, settings.condition, detect_centring, learned)
    if (empty := np.isnan(values).all(1)).any():
        notify(
            f"{matrix.source} has no values at all for {listing(ids[empty])}, whose clusters "
            "therefore mean nothing. Remove such genes, or disregard their rows."
        )
    if settings.context is not None and len(layout.contexts) == 1:
        notify(
            f"Every sample has the same {settings.context!r}, so this is the simple infinite "
            "mixture. Check the column if you meant to have several contexts."
        )
    return Prepared(ids, values, layout, scale.to_json())
