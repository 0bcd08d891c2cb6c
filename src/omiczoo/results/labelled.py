"""Ways into and out of the labelled groups in which every fit is stored."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

Groups = Mapping[str, xr.Dataset]
DRAW = ("chain", "draw")


def draw_coordinates(chains: int, draws: int) -> dict[str, np.ndarray]:
    return {"chain": np.arange(chains), "draw": np.arange(draws)}


def draw_count(groups: Groups) -> int:
    return groups["posterior"].sizes["chain"] * groups["posterior"].sizes["draw"]


def evenly(count: int, most: int) -> np.ndarray:
    """At most `most` indices, spread over `count`."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def labels(array: xr.DataArray | xr.Dataset, dim: str) -> pd.Index:
    """A coordinate as an index, with the same type whether the fit is fresh or loaded."""
    return pd.Index(array[dim].values.tolist(), name="id" if dim == "locus" else dim)


def scalars(group: xr.Dataset) -> dict[str, np.ndarray]:
    """The (chains, draws) of every number in a group, under a name such as weight[2]."""
    named = {}
    for name, draws in group.data_vars.items():
        keys = [draws[dim].values for dim in draws.dims[2:]]
        for at in np.ndindex(draws.shape[2:]):
            where = ", ".join(str(key[index]) for key, index in zip(keys, at, strict=True))
            named[f"{name}[{where}]" if where else str(name)] = draws.values[:, :, *at]
    return named


def table_group(table: pd.DataFrame, dim: str) -> xr.Dataset:
    """Store the columns along `dim`. The index is left out."""
    return xr.Dataset({name: (dim, column.to_numpy()) for name, column in table.items()})


def stored_table(group: xr.Dataset) -> pd.DataFrame:
    """The inverse of `table_group`."""
    return pd.DataFrame({name: column.values for name, column in group.data_vars.items()})
