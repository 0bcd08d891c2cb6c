"""The tables of a MIX_L fit, from its stored groups."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from omiczoo.mixl.permutation import ALPHA
from omiczoo.mixl.storage import stored_conditions, stored_frame, stored_mixtures
from omiczoo.results.labelled import Groups, stored_table
from omiczoo.validation.errors import listing

MOST_LISTED = 12


def assignments(groups: Groups, probabilities: pd.DataFrame | None = None) -> pd.DataFrame:
    """Of the fitted genes, or of those whose `probabilities` are given."""
    if probabilities is None:
        probabilities = stored_frame(groups["estimates"]["probability"])
    cluster = probabilities.columns.to_numpy()[probabilities.to_numpy().argmax(axis=1)]
    parent = np.append(0, groups["constant_data"]["node"].values[0])[cluster]
    columns = {"cluster": cluster, "probability": probabilities.max(axis=1), "parent": parent}
    return pd.DataFrame(columns, probabilities.index)


def means(groups: Groups) -> pd.DataFrame:
    return stored_frame(groups["components"]["mean"].mean(["chain", "draw"]))


def tree(groups: Groups) -> pd.DataFrame:
    return stored_frame(groups["constant_data"]["node"].T)


def coefficients(groups: Groups) -> pd.DataFrame:
    """A coefficient is worded as a difference only if the test agrees."""
    model = groups["constant_data"]
    leaves, terms = np.nonzero(model["active"].values)
    supported, meanings = differing(groups), model["meaning"].values[terms].astype(object)
    for row, (leaf, level) in enumerate(zip(leaves, model["level_of"].values[terms], strict=True)):
        if level not in supported[int(leaf) + 1]:
            hedged = meanings[row].replace(" differs from ", " is fitted apart from ")
            meanings[row] = hedged.replace(
                " changes differently from ", " is fitted to change unlike "
            )
    return pd.DataFrame(
        {
            "cluster": leaves + 1,
            "term": model["term"].values[terms],
            "estimate": _coefficient_draws(groups).mean(axis=0),
            "meaning": meanings,
        }
    )


def intervals(groups: Groups, tails: list[float]) -> pd.DataFrame:
    table = coefficients(groups)
    lower, upper = np.quantile(_coefficient_draws(groups), tails, axis=0)
    table.insert(3, "lower", lower)
    table.insert(4, "upper", upper)
    return table


def differences(groups: Groups) -> pd.DataFrame:
    """Effects come from the genes as they were observed, and tests from the fit's own run."""
    conditions, clusters = stored_conditions(groups), tree(groups).index
    observed = stored_frame(groups["observed_data"]["expression"])
    observed.columns = pd.Index(conditions["time"])
    reference, *later = names = conditions["level"].unique()
    of = {name: observed.loc[:, conditions["level"].to_numpy() == name] for name in names}
    labels, rows = assignments(groups)["cluster"], []
    for level in later:
        common = of[level].columns.intersection(of[reference].columns, sort=False)
        gaps = of[level][common] - of[reference][common]
        for cluster, gap in gaps.groupby(labels).mean().reindex(clusters).iterrows():
            peak = gap.abs().idxmax() if gap.notna().any() else ""
            rows.append((cluster, level, gap.get(peak, np.nan), peak, gap.mean()))
    table = pd.DataFrame(rows, columns=["cluster", "level", "effect", "time", "mean_effect"])
    table = table.sort_values("cluster", kind="stable", ignore_index=True)
    if "differences" not in groups:
        return table.assign(f=np.nan, p=np.nan, fdr=np.nan, untested="the result has no test")
    return table.join(stored_table(groups["differences"])[["f", "p", "fdr", "untested"]])


def differing(groups: Groups) -> dict[int, list[str]]:
    """For each cluster, the levels that the replicates tell from the reference."""
    levels: dict[int, list[str]] = {cluster: [] for cluster in tree(groups).index}
    if "differences" in groups:
        tests = groups["differences"]
        for row in np.flatnonzero(tests["fdr"].values < ALPHA):
            levels[tests["cluster"].values[row]].append(tests["level"].values[row])
    return levels


def summary(groups: Groups) -> pd.DataFrame:
    nodes, assigned = tree(groups), assignments(groups).groupby("cluster")["probability"]
    return pd.DataFrame(
        {
            "parent": nodes.iloc[:, 0],
            "genes": assigned.size().reindex(nodes.index, fill_value=0),
            "weight": stored_mixtures(groups).weights.mean(axis=0),
            "certainty": assigned.mean().reindex(nodes.index, fill_value=0.0),
            "stability": groups["constant_data"].get("stability", np.nan),
            "replication": groups["constant_data"].get("replication", np.nan),
            "differs": [", ".join(levels) for levels in differing(groups).values()],
            "shares": _relatives(nodes),
            "description": _descriptions(coefficients(groups), nodes.index),
        }
    )


def numbers(clusters: Iterable[object], most: int = MOST_LISTED) -> str:
    return listing(clusters, most).replace("'", "")


def _coefficient_draws(groups: Groups) -> np.ndarray:
    posterior = groups["posterior"]
    if "coefficient" not in posterior:
        return np.zeros((1, 0))
    return posterior["coefficient"].values.reshape(-1, posterior.sizes["cluster_term"])


def _relatives(tree: pd.DataFrame) -> list[str]:
    """For each cluster, which others share its profile, in which levels."""
    nodes, phrases = tree.to_numpy(), []
    for leaf, own in enumerate(nodes):
        depth = np.sum(nodes == own, axis=1)
        depth[leaf] = 0
        parts = [
            f"{', '.join(tree.columns[:shared])} with {numbers(tree.index[depth == shared])}"
            for shared in np.unique(depth[depth > 0])[::-1]
        ]
        phrases.append("; ".join(parts))
    return phrases


def _descriptions(coefficients: pd.DataFrame, clusters: pd.Index) -> list[str]:
    said: dict[int, list[str]] = {cluster: [] for cluster in clusters}
    for row in coefficients.to_dict("records"):
        said[row["cluster"]].append(f"{row['meaning']} ({row['estimate']:+.3g})")
    return ["; ".join(parts) or "every coefficient is zero" for parts in said.values()]
