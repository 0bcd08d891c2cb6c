"""The tables of an MBASIC fit, made from its groups."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from omiczoo.results.labelled import DRAW, Groups, labels
from omiczoo.validation.errors import InputError

AGREEMENT = ["condition", "first", "second", "agreement", "uncertain", "kappa", "spread"]
NO_CONDITION = "(none)"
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
    """The columns that every summary starts with."""
    assigned, top = assignments(groups["estimates"]), profiles_in_state(groups, None)
    posterior, probability = groups["posterior"], assigned.groupby("cluster")["probability"]
    weight = pd.Series(posterior["weight"].mean(DRAW).values, top.index)
    if "singleton_share" in posterior:
        weight[0] = float(posterior["singleton_share"].mean())
    table = weight.sort_index().to_frame("weight")
    table.insert(0, "size", probability.size().reindex(table.index, fill_value=0))
    table["mean_probability"] = probability.mean()
    return table


def _some(names: Sequence[str]) -> str:
    more = len(names) - _NAMED_CONDITIONS
    return (", ".join(names[:_NAMED_CONDITIONS]) or NO_CONDITION) + (
        f" and {more} more" * (more > 0)
    )


def profiles(posterior: xr.Dataset) -> pd.DataFrame:
    mean = posterior["profile"].mean(DRAW)
    index = pd.MultiIndex.from_product([labels(mean, "cluster"), labels(mean, "condition")])
    columns = [f"state_{state}" for state in mean["state"].values]
    table = pd.DataFrame(mean.values.reshape(len(index), -1), index, columns)
    return table


def replicates(groups: Groups) -> pd.DataFrame:
    if "replicates" not in groups:
        return pd.DataFrame(columns=AGREEMENT)
    return pd.DataFrame({name: groups["replicates"][name].values.tolist() for name in AGREEMENT})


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


def intervals(named: Iterable[tuple[str, xr.DataArray]], tails: list[float]) -> pd.DataFrame:
    """One row for each number in the named draws."""
    parts = []
    for name, draws in named:
        keys = [labels(draws, str(dim)) for dim in draws.dims[2:]]
        index = pd.MultiIndex.from_product([pd.Index([name], name="parameter"), *keys])
        flat = draws.values.reshape(-1, len(index))
        lower, upper = np.quantile(flat, tails, axis=0)
        parts.append(index.to_frame(False).assign(mean=flat.mean(axis=0), lower=lower, upper=upper))
    return pd.concat(parts, ignore_index=True)


def usual_in(groups: Groups, state: int | None) -> pd.Series:
    """The conditions in which most of each cluster is in a state."""
    return profiles_in_state(groups, state).apply(lambda row: _some(row.index[row > 0.5]), axis=1)
