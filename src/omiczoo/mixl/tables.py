"""The tables of a MIX_L fit, from its stored groups."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from omiczoo.mixl.storage import stored_frame, stored_mixtures
from omiczoo.results.labelled import Groups
from omiczoo.validation.errors import listing

MOST_LISTED = 12


def assignments(groups: Groups, probabilities: pd.DataFrame | None = None) -> pd.DataFrame:
    """Of the fitted genes, or of those whose `probabilities` are given."""
    if probabilities is None:
        probabilities = stored_frame(groups["estimates"]["probability"])
    leaf = probabilities.to_numpy().argmax(axis=1)
    parent = groups["constant_data"]["node"].values[0, leaf]
    columns = {"cluster": leaf + 1, "probability": probabilities.max(axis=1), "parent": parent}
    return pd.DataFrame(columns, probabilities.index)


def means(groups: Groups) -> pd.DataFrame:
    return stored_frame(groups["components"]["mean"].mean(["chain", "draw"]))


def tree(groups: Groups) -> pd.DataFrame:
    return stored_frame(groups["constant_data"]["node"].T)


def coefficients(groups: Groups) -> pd.DataFrame:
    model = groups["constant_data"]
    leaves, terms = np.nonzero(model["active"].values)
    return pd.DataFrame(
        {
            "cluster": leaves + 1,
            "term": model["term"].values[terms],
            "estimate": _coefficient_draws(groups).mean(axis=0),
            "meaning": model["meaning"].values[terms],
        }
    )


def intervals(groups: Groups, tails: list[float]) -> pd.DataFrame:
    table = coefficients(groups)
    lower, upper = np.quantile(_coefficient_draws(groups), tails, axis=0)
    table.insert(3, "lower", lower)
    table.insert(4, "upper", upper)
    return table


def summary(groups: Groups) -> pd.DataFrame:
    nodes, assigned = tree(groups), assignments(groups).groupby("cluster")["probability"]
    return pd.DataFrame(
        {
            "parent": nodes.iloc[:, 0],
            "genes": assigned.size().reindex(nodes.index, fill_value=0),
            "weight": stored_mixtures(groups).weights.mean(axis=0),
            "certainty": assigned.mean().reindex(nodes.index, fill_value=0.0),
            "shares": _relatives(nodes),
            "description": _descriptions(coefficients(groups), nodes.index),
        }
    )


def numbers(clusters: Iterable[object]) -> str:
    return listing(clusters, MOST_LISTED).replace("'", "")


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
