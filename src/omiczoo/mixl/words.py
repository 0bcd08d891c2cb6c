"""A MIX_L fit in plain words."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from omiczoo.validation.errors import listing

if TYPE_CHECKING:
    from omiczoo.mixl.fit import MixLFit

_FORMS = {
    "full": "a full covariance for each cluster",
    "tied": "one covariance for all clusters",
    "scaled": "one covariance, scaled for each cluster",
    "diagonal": "a diagonal covariance for each cluster",
}
_MOST_LISTED = 12


def relatives(tree: pd.DataFrame) -> list[str]:
    """For each cluster, which others share its profile, in which levels."""
    nodes, phrases = tree.to_numpy(), []
    for leaf, own in enumerate(nodes):
        depth = np.sum(nodes == own, axis=1)
        depth[leaf] = 0
        parts = [
            f"{', '.join(tree.columns[:shared])} with {_numbers(tree.index[depth == shared])}"
            for shared in np.unique(depth[depth > 0])[::-1]
        ]
        phrases.append("; ".join(parts))
    return phrases


def descriptions(coefficients: pd.DataFrame, clusters: pd.Index) -> list[str]:
    said: dict[int, list[str]] = {cluster: [] for cluster in clusters}
    for row in coefficients.to_dict("records"):
        said[row["cluster"]].append(f"{row['meaning']} ({row['estimate']:+.3g})")
    return ["; ".join(parts) or "every coefficient is zero" for parts in said.values()]


def findings(fit: "MixLFit") -> list[str]:
    metrics, tree, assignments = fit.metrics, fit.tree, fit.assignments
    search, clusters = fit.search, len(tree)
    certain = np.mean(assignments["probability"] > 0.9)
    sentences = [
        f"{len(assignments):,} genes fall into {clusters} cluster{'s' * (clusters > 1)}, "
        f"{certain:.0%} of them with a probability above 0.9.",
        *_tree_findings(tree),
        *_coefficient_findings(fit),
        f"The model has {_FORMS[metrics['covariance']]}. Its BIC is {metrics['bic']:,.1f}"
        + (f", the lowest of {len(search):,} models tried." if len(search) > 1 else "."),
    ]
    if clusters > 1 and len(fit.starts) > 1 and metrics["start_agreement"] is not None:
        starts = fit.starts
        sentences.append(
            f"Before splitting and merging, the {len(starts)} independent starts of this size "
            f"agreed with these clusters at an adjusted Rand index of "
            f"{starts['agreement'].min():.2f} to {starts['agreement'].max():.2f}, out of 1"
            + (f"; {lost} collapsed." if (lost := starts["collapsed"].sum()) else ".")
        )
    if fit._sampled:
        sentences.append(
            f"Estimates and probabilities are posterior means from {metrics['inference'].upper()}, "
            "given the tree and the zeros that BIC chose."
        )
    return sentences


def _tree_findings(tree: pd.DataFrame) -> list[str]:
    if min(tree.shape) == 1:
        return []
    first = tree.columns[0]
    members = tree.groupby(tree.iloc[:, 0]).groups.values()
    families = [f"{family[0]}–{family[-1]}" for family in members if len(family) > 1]
    if not families:
        return [f"Every cluster has a profile of its own in {first}."]
    return [
        f"In {first} there are only {tree.iloc[:, 0].max()} distinct profiles. These clusters "
        f"share one there, and part later: {_numbers(families)}."
    ]


def _coefficient_findings(fit: "MixLFit") -> list[str]:
    model = fit.groups["constant_data"]
    active, levels = model["active"].values, model["level"].values
    usable = len(active) * int(model["usable"].sum())
    if active.sum() == usable:
        return []
    sentences = [f"{usable - active.sum()} of the clusters' {usable} coefficients are zero."]
    if fit.settings.design in ("I", "II") and len(levels) <= _MOST_LISTED:
        for level in levels[1:]:
            differing = np.flatnonzero(active[:, model["level_of"].values == level].any(axis=1)) + 1
            where = f"cluster{'s' * (len(differing) > 1)} {_numbers(differing)}"
            if len(differing) in (0, len(active)):
                where = "every cluster" if len(differing) else "no cluster"
            sentences.append(f"{level} differs from {levels[0]} in {where}.")
    return sentences


def _numbers(clusters: Iterable[object]) -> str:
    return listing(clusters, _MOST_LISTED).replace("'", "")
