"""A MIX_L fit in plain words: what was found, and the reasons for care."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from omiczoo.mixl import tables
from omiczoo.mixl.settings import MixLSettings
from omiczoo.mixl.tables import MOST_LISTED, numbers
from omiczoo.results.labelled import Groups, stored_table
from omiczoo.validation.errors import listing

_FORMS = {
    "full": "a full covariance for each cluster",
    "tied": "one covariance for all clusters",
    "scaled": "one covariance, scaled for each cluster",
    "diagonal": "a diagonal covariance for each cluster",
}


def findings(settings: MixLSettings, groups: Groups, metrics: Mapping[str, Any]) -> list[str]:
    tree, assignments = tables.tree(groups), tables.assignments(groups)
    search, starts = stored_table(groups["search"]), stored_table(groups["starts"])
    clusters = len(tree)
    certain = np.mean(assignments["probability"] > 0.9)
    sentences = [
        f"{len(assignments):,} genes fall into {clusters} cluster{'s' * (clusters > 1)}, "
        f"{certain:.0%} of them with a probability above 0.9.",
        *_tree_findings(tree),
        *_coefficient_findings(settings, groups),
        f"The model has {_FORMS[metrics['covariance']]}. Its BIC is {metrics['bic']:,.1f}"
        + (f", the lowest of {len(search):,} models tried." if len(search) > 1 else "."),
    ]
    if clusters > 1 and len(starts) > 1 and metrics["start_agreement"] is not None:
        sentences.append(
            f"Before splitting and merging, the {len(starts)} independent starts of this size "
            f"agreed with these clusters at an adjusted Rand index of "
            f"{starts['agreement'].min():.2f} to {starts['agreement'].max():.2f}, out of 1"
            + (f"; {lost} collapsed." if (lost := starts["collapsed"].sum()) else ".")
        )
    if "inference" in metrics:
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
        f"share one there, and part later: {numbers(families)}."
    ]


def _coefficient_findings(settings: MixLSettings, groups: Groups) -> list[str]:
    model = groups["constant_data"]
    active, levels = model["active"].values, model["level"].values
    usable = len(active) * int(model["usable"].sum())
    if active.sum() == usable:
        return []
    sentences = [f"{usable - active.sum()} of the clusters' {usable} coefficients are zero."]
    if settings.design in ("I", "II") and len(levels) <= MOST_LISTED:
        for level in levels[1:]:
            differing = np.flatnonzero(active[:, model["level_of"].values == level].any(axis=1)) + 1
            where = f"cluster{'s' * (len(differing) > 1)} {numbers(differing)}"
            if len(differing) in (0, len(active)):
                where = "every cluster" if len(differing) else "no cluster"
            sentences.append(f"{level} differs from {levels[0]} in {where}.")
    return sentences


def search_warnings(settings: MixLSettings, groups: Groups) -> Iterator[str]:
    search = stored_table(groups["search"])
    chosen = search[search["chosen"]].iloc[0]
    sizes, size = settings._sizes, chosen["clusters"]
    if not chosen["converged"]:
        yield (
            "EM had not settled when it stopped, so the clusters may still move. Raise "
            f"max_iterations (now {settings.max_iterations:,}), or ask for fewer clusters."
        )
    if len(sizes) > 1 and size > 1 and size in (sizes[0], sizes[-1]):
        end, beyond = ("largest", "more") if size == sizes[-1] else ("smallest", "fewer")
        yield (
            f"The best number of clusters, {size}, is the {end} that was tried. "
            f"Widen the range of clusters, to see whether {beyond} fit better."
        )
    fitted = set(search.dropna(subset="bic")["clusters"])
    if lost := [other for other in sizes if other not in fitted and other <= size + 1]:
        yield (
            f"Every fit with {', '.join(map(str, lost))} clusters had a cluster of only a few "
            "genes, and was rejected. Look for genes with outlying values, or raise starts."
        )


def covariance_warnings(groups: Groups) -> Iterator[str]:
    model = groups["constant_data"]
    if len(pinned := model["condition"].values[model["pinned"].values]):
        yield (
            f"The values of {listing(pinned)} are constant, or follow exactly from the earlier "
            "conditions, as when every gene is centred. Their variance was fixed, so compare this "
            "fit's likelihood and BIC only with other MIX_L fits of these data."
        )
    if len(shrunk := model["cluster"].values[model["shrinkage"].values > 0]):
        yield (
            f"The covariance of cluster {', '.join(map(str, shrunk))} was shrunk towards that of "
            "all genes, since its genes were too few or too alike to estimate it. Check for "
            "duplicated genes, or ask for fewer clusters."
        )
