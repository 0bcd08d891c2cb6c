"""The tables of an MBASIC fit, made from its groups."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from omiczoo.models.mbasic.emission import Emission
from omiczoo.models.mbasic.pattern import DOWN, UP
from omiczoo.results.labelled import DRAW, Groups, labels
from omiczoo.validation.errors import InputError

AGREEMENT = ["condition", "first", "second", "agreement", "uncertain", "kappa", "spread"]
_NAMED_CONDITIONS = 8


def by_condition(like: xr.DataArray, values: np.ndarray) -> pd.DataFrame:
    columns = labels(like, "condition").rename(None)
    return pd.DataFrame(values, labels(like, str(like.dims[0])), columns, copy=True)


def membership(estimates: xr.Dataset) -> pd.DataFrame:
    values = np.column_stack([estimates["singleton"], estimates["membership"]])
    return pd.DataFrame(values, labels(estimates, "locus"), copy=False).rename_axis(
        columns="cluster"
    )


def assignments(estimates: xr.Dataset) -> pd.DataFrame:
    table = membership(estimates)
    values = table.to_numpy()
    columns = {"cluster": values.argmax(axis=1), "probability": values.max(axis=1)}
    return pd.DataFrame(columns, table.index)


def in_state(probability: xr.DataArray, state: int | None) -> pd.DataFrame:
    """The probabilities of one state, by default the highest."""
    states = probability.sizes["state"]
    state = states if state is None else state
    if state not in range(1, states + 1):
        raise InputError(f"state must be from 1 to {states}, not {state!r}.")
    return by_condition(probability, probability.values[..., int(state) - 1])


def profiles_in_state(groups: Groups, state: int | None) -> pd.DataFrame:
    return in_state(groups["posterior"]["profile"].mean(DRAW), state)


def per_locus(estimates: xr.Dataset, name: str) -> pd.DataFrame:
    return by_condition(estimates[name], estimates[name].values)


def clusters(groups: Groups) -> pd.DataFrame:
    assigned, top = assignments(groups["estimates"]), profiles_in_state(groups, None)
    posterior, probability = groups["posterior"], assigned.groupby("cluster")["probability"]
    weight = pd.Series(posterior["weight"].mean(DRAW).values, top.index)
    if "singleton_share" in posterior:
        weight[0] = float(posterior["singleton_share"].mean())
    table = weight.sort_index().to_frame("weight")
    table.insert(0, "size", probability.size().reindex(table.index, fill_value=0))
    table["mean_probability"] = probability.mean()
    if "mean_change" in posterior:
        return _with_patterns(table, groups)
    ties = pd.Series(groups["constant_data"]["tie"].values.tolist(), top.index)
    if "tied" in groups["search"]:
        table["tie"] = ties.reindex(table.index, fill_value="")
    high = top.apply(lambda row: _some(row.index[row > 0.5]), axis=1)
    table["highest_state_in"] = high.reindex(table.index, fill_value="(singletons)")
    return table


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


def _with_patterns(table: pd.DataFrame, groups: Groups) -> pd.DataFrame:
    names = class_names(groups)
    table.insert(0, "kind", [names.get(cluster, "changing") for cluster in table.index])
    changes = mean_changes(groups)
    table["fold_range"] = 2 ** (changes.max(axis=1) - changes.min(axis=1))
    for heading, state in (("up_in", UP), ("down_in", DOWN)):
        usual = profiles_in_state(groups, state + 1).apply(
            lambda row: _some(row.index[row > 0.5]), axis=1
        )
        table[heading] = usual.reindex(table.index, fill_value="(singletons)")
    return table


def _some(names: Sequence[str]) -> str:
    more = len(names) - _NAMED_CONDITIONS
    return (", ".join(names[:_NAMED_CONDITIONS]) or "(none)") + (f" and {more} more" * (more > 0))


def profiles(posterior: xr.Dataset) -> pd.DataFrame:
    mean = posterior["profile"].mean(DRAW)
    index = pd.MultiIndex.from_product([labels(mean, "cluster"), labels(mean, "condition")])
    columns = [f"state_{state}" for state in mean["state"].values]
    table = pd.DataFrame(mean.values.reshape(len(index), -1), index, columns)
    if "mean_change" in posterior:
        table["log2_fold_change"] = posterior["mean_change"].values.ravel()
    return table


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


def replicates(groups: Groups) -> pd.DataFrame:
    if "replicates" not in groups:
        return pd.DataFrame(columns=AGREEMENT)
    return pd.DataFrame({name: groups["replicates"][name].values.tolist() for name in AGREEMENT})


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


def selection(search: xr.Dataset, ties: Sequence[str]) -> pd.DataFrame:
    table = pd.DataFrame(
        {name: x.values.copy() for name, x in search.items() if x.dims == ("model",)}
    )
    for index, column in enumerate(ties):
        table.insert(2 + index, f"tied_by_{column}", search["tied"].values[:, index].copy())
    return table


def similar(states: pd.DataFrame, locus: str, cluster: pd.Series) -> pd.DataFrame:
    values, target = states.to_numpy(float), states.loc[locus].to_numpy(float)
    both = values @ target
    either = values.sum(axis=1) + target.sum() - both
    similarity = np.divide(both, either, out=np.zeros_like(both), where=either > 0)
    table = pd.DataFrame({"similarity": similarity, "cluster": cluster}, states.index).drop(locus)
    table = table.sort_values("similarity", ascending=False, kind="stable")
    return table.assign(rank=np.arange(len(table)) + 1)


def intervals(posterior: xr.Dataset, emission: Emission, tails: list[float]) -> pd.DataFrame:
    """One row for each number in the posterior, but for the weights of the quadrature's nodes."""
    named = [
        (str(name), posterior[name])
        for name in posterior
        if name not in ("node_weight", "distribution")
    ]
    for index, name in enumerate(emission.family.parameters):
        named.append((name, posterior["distribution"].isel(parameter=index)))
    parts = []
    for name, draws in named:
        dims = [str(dim) for dim in draws.dims[2:]]
        keys = [labels(draws, dim) for dim in dims]
        part = pd.MultiIndex.from_product([pd.Index([name], name="parameter"), *keys]).to_frame(
            False
        )
        if "component" in dims:
            part["state"] = emission.state_of[part["component"] - 1] + 1
        flat = draws.values.reshape(-1, len(part))
        lower, upper = np.quantile(flat, tails, axis=0)
        parts.append(part.assign(mean=flat.mean(axis=0), lower=lower, upper=upper))
    columns = ["parameter", "cluster", "condition", "sample", "state", "component"]
    table = pd.concat(parts, ignore_index=True).reindex(
        columns=[*columns, "mean", "lower", "upper"]
    )
    table = table.astype(dict.fromkeys(("cluster", "state", "component"), "Int64"))
    return table if emission.mixed else table.drop(columns="component")
