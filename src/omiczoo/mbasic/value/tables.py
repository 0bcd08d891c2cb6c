"""The tables that only a fit by value has."""

import numpy as np
import pandas as pd
import xarray as xr

from omiczoo.mbasic import tables
from omiczoo.models.mbasic.emission import Emission
from omiczoo.results.labelled import DRAW, Groups, labels


def distributions(groups: Groups, emission: Emission) -> pd.DataFrame:
    posterior, constants = groups["posterior"], groups["constant_data"]
    samples, count = labels(constants, "sample"), len(emission.state_of)
    table = pd.DataFrame(
        {
            "sample": samples.repeat(count),
            "condition": np.repeat(constants["sample_condition"].values, count).tolist(),
            "state": np.tile(emission.state_of + 1, len(samples)),
        }
    )
    if emission.mixed:
        table["component"] = np.tile(np.arange(count) + 1, len(samples))
        table["share"] = posterior["component_share"].mean(DRAW).values.ravel()
    for index, name in enumerate(emission.family.parameters):
        mean = posterior["distribution"].values[:, :, index].mean(axis=(0, 1))
        table.insert(table.shape[1], name, mean.ravel(), allow_duplicates=True)
    if "control_weight" in constants:
        table["control_weight"] = constants["control_weight"].values.repeat(count)
    return table


def clusters(groups: Groups) -> pd.DataFrame:
    table, high = tables.clusters(groups), tables.usual_in(groups, None)
    if "tied" in groups["search"]:
        ties = pd.Series(groups["constant_data"]["tie"].values.tolist(), high.index)
        table["tie"] = ties.reindex(table.index, fill_value="")
    table["highest_state_in"] = high.reindex(table.index, fill_value="(singletons)")
    return table


def intervals(posterior: xr.Dataset, emission: Emission, tails: list[float]) -> pd.DataFrame:
    """The weights of the quadrature's nodes are left out."""
    named = [
        (str(name), posterior[name])
        for name in posterior
        if name not in ("node_weight", "distribution")
    ]
    for index, name in enumerate(emission.family.parameters):
        named.append((name, posterior["distribution"].isel(parameter=index)))
    columns = ["parameter", "cluster", "condition", "sample", "state", "component"]
    table = tables.intervals(named, tails).reindex(columns=[*columns, "mean", "lower", "upper"])
    of_component = table["component"].map(dict(enumerate(emission.state_of + 1, 1)))
    table["state"] = table["state"].fillna(of_component)
    table = table.astype(dict.fromkeys(("cluster", "state", "component"), "Int64"))
    return table if emission.mixed else table.drop(columns="component")
