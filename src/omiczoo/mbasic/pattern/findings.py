"""What a fit by pattern found, and the reasons to take care with it."""

from collections.abc import Iterator

import numpy as np

from omiczoo.mbasic import findings, tables
from omiczoo.mbasic.pattern.tables import clusters as summarise
from omiczoo.mbasic.pattern.tables import unchanged_cluster
from omiczoo.mbasic.settings import MBASICSettings
from omiczoo.models.mbasic.pattern.density import LEVEL
from omiczoo.results.labelled import Groups
from omiczoo.validation.errors import listing

SIGNIFICANCE = 0.05


def sentences(model: MBASICSettings, groups: Groups) -> list[str]:
    summary, states = summarise(groups), groups["estimates"]["state_probability"].values
    counts, fold = summary.groupby("kind")["size"].sum(), f"{model.fold_change:g}-fold"
    clusters = summary[(summary["kind"] == "changing") & (summary["size"] > 0)]
    sizes, parts = clusters["size"], []
    if len(sizes) > 1:
        span = f"{len(sizes)} clusters of {sizes.min():,} to {sizes.max():,} loci"
        parts.append(f"{sizes.sum():,} fall into {span}")
    elif len(sizes):
        parts.append(f"{sizes.sum():,} fall into 1 cluster")
    if (unchanged := unchanged_cluster(groups)) is not None:
        parts.append(f"{counts['unchanged']:,} are unchanged (cluster {unchanged})")
    if counts.get("singletons"):
        parts.append(f"{counts['singletons']:,} change but follow no cluster (singletons)")
    said = [f"Of {len(states):,} loci, {'; '.join(parts)}."]

    called = states.argmax(axis=-1) != LEVEL
    if _like_shuffled(groups):
        said.append(
            "The conditions differ no more than shuffled labels do, so no change is claimed."
        )
    elif called.any():
        wrong = 1 - states[called].max(axis=-1).mean(dtype=float)
        said.append(
            f"{called.any(axis=1).sum():,} loci are called {fold} up or down on their own average "
            f"in some condition. The model expects {wrong:.0%} of those calls to be wrong."
        )
    else:
        said.append(f"No locus is called {fold} up or down on its own average.")
    for cluster, row in clusters.nlargest(0 if _like_shuffled(groups) else 3, "size").iterrows():
        places = {way: row[f"{way}_in"] for way in ("up", "down")}
        ways = [f"{way} in {at}" for way, at in places.items() if at != tables.NO_CONDITION]
        if ways:
            said.append(f"Cluster {cluster} ({row['size']:,} loci) is {', and '.join(ways)}.")
    if len(faint := clusters.index[clusters["fold_range"] < model.fold_change]):
        said.append(
            f"The average locus moves less than {fold} between any two conditions in "
            f"cluster{'s' * (len(faint) > 1)} {', '.join(map(str, faint))}."
        )
    if unchanged is None:
        said.append("Too few loci are clearly unchanged to form a class of their own.")
    if adjusted := groups["constant_data"].attrs.get("adjusted"):
        said.append(f"Each locus has its own effects of {adjusted} taken out.")
    if "anchor" in groups["constant_data"] and groups["posterior"].sizes["draw"] > 1:
        said.append(
            "The changes form a continuum, so the clusters were anchored to a partition of it. "
            "Their intervals hold for that partition, and do not cover others."
        )
    return [*said, *findings.of_adjustments(model, groups)]


def diagnose(model: MBASICSettings, groups: Groups, *, converged: bool) -> list[str]:
    unsettled = findings.of_convergence(model, groups, converged)
    return [*unsettled, *_of_clusters(model, groups), *_of_replicates(groups)]


def _of_clusters(model: MBASICSettings, groups: Groups) -> Iterator[str]:
    summary = summarise(groups)
    sizes = summary["size"][summary["kind"] == "changing"]
    scores = groups["search"][model.criterion].values
    if scores.argmin() == 0:
        yield (
            f"{model.criterion.upper()} prefers no clusters at all: the changes do not fall "
            "into separate groups, so any clusters here only divide them by direction and size."
        )
        return
    yield from findings.of_range(model, len(sizes))
    if empty := np.count_nonzero(sizes == 0):
        yield findings.empty_clusters(int(empty), len(sizes))


def _of_replicates(groups: Groups) -> Iterator[str]:
    if _like_shuffled(groups):
        yield (
            "Over all loci, the conditions differ no more than they do with their labels shuffled "
            f"(p = {groups['estimates']['permutation_p'].item():.2f}). So no locus is called, and "
            "the clusters may reflect single samples. Check the sample sheet."
        )
    table = tables.replicates(groups)
    if len(poor := findings.disagreeing(table)):
        # One bad sample moves the baselines, and so the states of every condition.
        farthest = table["condition"][table["spread"] >= 0.8 * table["spread"].max()]
        yield (
            "The odd and the even replicates disagree: they give different states to up to "
            f"{1 - poor['agreement'].min():.0%} of the loci. They lie farthest apart in "
            f"{listing(farthest)}. Look there for a failed or mislabelled sample, and see "
            "replicates.tsv."
        )


def _like_shuffled(groups: Groups) -> bool:
    return bool(groups["estimates"]["permutation_p"] > SIGNIFICANCE)
