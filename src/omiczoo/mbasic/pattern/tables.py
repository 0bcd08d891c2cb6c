"""The tables that only a fit by pattern has."""

import numpy as np
import pandas as pd

from omiczoo.mbasic import tables
from omiczoo.mbasic.tables import by_condition
from omiczoo.models.mbasic.pattern.density import DOWN, UP
from omiczoo.results.labelled import DRAW, Groups, labels


def unchanged_cluster(groups: Groups) -> int | None:
    """The number under which a fit by pattern lists its unchanged loci, if it sets them apart."""
    sizes = groups["posterior"].sizes
    return sizes["cluster"] if sizes["cluster"] + 1 == sizes.get("group") else None


def class_names(groups: Groups) -> dict[int | None, str]:
    """The numbers that stand for something other than a cluster."""
    return {0: "singletons", unchanged_cluster(groups): "unchanged"}


def mean_changes(groups: Groups) -> pd.DataFrame:
    """Each cluster's mean log2 fold change."""
    mean = groups["posterior"]["mean_change"].mean(DRAW)
    return by_condition(mean, mean.values)


def noise(groups: Groups) -> pd.DataFrame:
    """Each sample's depth in a fit by pattern, and the parameters that all samples share."""
    point, constants = groups["posterior"].isel(chain=0, draw=0), groups["constant_data"]
    shared = ["dispersion", "counting", "prior_df"] + ["control_slope"] * ("control" in constants)
    columns = {
        "sample": labels(constants, "sample"),
        "condition": constants["sample_condition"].values.tolist(),
        "depth": np.exp(point["depth"].values - point["depth"].values.mean()),
    }
    return pd.DataFrame(columns | {name: float(point[name]) for name in shared})


def clusters(groups: Groups) -> pd.DataFrame:
    table, names, changes = tables.clusters(groups), class_names(groups), mean_changes(groups)
    table.insert(0, "kind", [names.get(cluster, "changing") for cluster in table.index])
    table["fold_range"] = 2 ** (changes.max(axis=1) - changes.min(axis=1))
    for heading, state in (("up_in", UP), ("down_in", DOWN)):
        usual = tables.usual_in(groups, state + 1)
        table[heading] = usual.reindex(table.index, fill_value="(singletons)")
    return table


def profiles(groups: Groups) -> pd.DataFrame:
    changes = mean_changes(groups).to_numpy().ravel()
    return tables.profiles(groups["posterior"]).assign(log2_fold_change=changes)


def intervals(groups: Groups, tails: list[float]) -> pd.DataFrame:
    posterior = groups["posterior"]
    names = {
        "weight": "weight",
        "singleton_share": "singleton_share",
        "mean_change": "log2_fold_change",
    }
    named = [(shown, posterior[name]) for name, shown in names.items() if name in posterior]
    columns = ["parameter", "cluster", "condition", "mean", "lower", "upper"]
    return tables.intervals(named, tails)[columns].astype({"cluster": "Int64"})
