"""A MIX_L fit in plain words: what was found, and the reasons for care."""

from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from omiczoo.mixl import tables
from omiczoo.mixl.form import Form
from omiczoo.mixl.permutation import ALPHA
from omiczoo.mixl.replication import REPLICATES
from omiczoo.mixl.settings import MixLSettings
from omiczoo.mixl.tables import MOST_LISTED, numbers
from omiczoo.results.labelled import Groups, stored_table
from omiczoo.validation.errors import listing

_DESCRIBED = 3
_STABLE = 0.75  # an adjusted Rand index
_STABLE_CLUSTER = 0.6  # a Jaccard index


def findings(
    form: Form,
    settings: MixLSettings,
    groups: Groups,
    metrics: Mapping[str, Any],
    names: Callable[[pd.Index], pd.Index],
) -> list[str]:
    if not metrics["clusters"]:
        return [
            f"No clusters. The patterns of these {groups['estimates'].sizes['id']:,} genes are no "
            "more alike than noise would make them, so all are in cluster 0."
        ]
    sentences = [
        _overview(form, groups),
        *_largest(groups, names),
        *_difference_findings(settings, groups),
        *form.remarks(tables.means(groups).to_numpy()),
        *_stability_findings(groups, metrics),
        *_replication_findings(groups),
        *_tree_findings(tables.tree(groups)),
    ]
    if "inference" in metrics:
        sentences.append(
            f"Estimates and probabilities are posterior means from {metrics['inference'].upper()}, "
            "given the tree and the zeros that BIC chose."
        )
    return sentences


def _overview(form: Form, groups: Groups) -> str:
    genes, clusters = tables.assignments(groups), len(tables.tree(groups))
    assigned = genes[genes["cluster"] > 0]
    left = len(genes) - len(assigned)
    if clusters == 1:
        return f"{len(assigned):,} genes form one group, with no separate clusters within it." + (
            f" Cluster 0 holds the {left:,} others." if left else ""
        )
    return (
        f"{len(assigned):,} genes fall into {clusters} clusters"
        f"{form.clustered}, "
        f"{np.mean(assigned['probability'] > 0.9):.0%} of them with a probability above 0.9."
        + (f" Cluster 0 holds the {left:,} that fit none." if left else "")
    )


def _difference_findings(settings: MixLSettings, groups: Groups) -> Iterator[str]:
    table, reference = tables.differences(groups), groups["constant_data"]["level"].values[0]
    tested, untested = table[table["untested"] == ""], table[table["untested"] != ""]
    for reason, rows in untested.groupby("untested"):
        yield (
            f"Any gap between {numbers(rows['level'].unique())} and {reference} is fitted and not "
            f"tested, since {reason}."
        )
    supported = tested[tested["fdr"] < ALPHA]
    for level, rows in list(supported.groupby("level", sort=False))[:MOST_LISTED]:
        where, top = _clusters(rows["cluster"]), rows.loc[rows["effect"].abs().idxmax()]
        if len(rows) == table["cluster"].nunique() > 1:
            where = "every cluster"
        when = f" at {settings.time} {top['time']}" if settings.time else ""
        yield (
            f"{level} differs from {reference} in {where}, at an FDR under {ALPHA}. The largest "
            f"effect is {top['effect']:+.2f}, in cluster {top['cluster']}{when}."
        )
    if len(quiet := tested["level"][~tested["level"].isin(supported["level"])].unique()):
        yield (
            f"The replicates show no difference between {numbers(quiet)} and {reference} in any "
            f"cluster, at an FDR under {ALPHA}."
        )
    if len(tested):
        within = " and ".join(filter(None, [settings.time, settings.block]))
        basis = (
            "repeats the screen and the clustering."
            if groups["differences"].attrs["screen"] == "repeated"
            else "repeats the clustering. Its p-values assume that the genes were chosen without "
            "looking at the levels; `omiczoo screen` lifts that assumption."
        )
        units = f"the samples{f' within each {within}' * bool(within)}"
        yield (
            "The test permutes "
            f"{f'each {settings.subject} whole' if settings.subject else units}, and {basis}"
        )


def _stability_findings(groups: Groups, metrics: Mapping[str, Any]) -> Iterator[str]:
    if metrics.get("stability") is None or metrics["clusters"] == 1:
        return
    if not groups["constant_data"].attrs.get("rivalled", 1):
        yield "No search from random starts fitted the genes nearly as well as these clusters do."
        return
    stability = groups["constant_data"]["stability"].to_series()
    weak = stability.index[stability < _STABLE_CLUSTER]
    which = "any one cluster" if len(weak) == len(stability) else _clusters(weak)
    yield (
        "Searches from random starts agree with these clusters at an adjusted Rand index of "
        f"{metrics['stability']:.2f}, out of 1."
        + (f" They do not reproduce {which}." if len(weak) else "")
    )


def _largest(groups: Groups, names: Callable[[pd.Index], pd.Index]) -> Iterator[str]:
    """The largest clusters, by where they peak and by their surest genes."""
    genes, means = tables.assignments(groups), tables.means(groups)
    sizes = genes["cluster"][genes["cluster"] > 0].value_counts()
    for cluster in sizes.index[: _DESCRIBED if min(means.shape) > 1 else 0]:
        surest = genes[genes["cluster"] == cluster].nlargest(3, "probability").index
        yield (
            f"Cluster {cluster} ({sizes[cluster]:,} genes, such as {', '.join(names(surest))}) is "
            f"highest at {means.loc[cluster].idxmax()} and lowest at "
            f"{means.loc[cluster].idxmin()}."
        )


def _replication_findings(groups: Groups) -> Iterator[str]:
    scores = groups["constant_data"].get("replication")
    if scores is not None and len(scores) > 1 and scores.min() >= REPLICATES:
        yield (
            "Every cluster comes back when the odd and the even replicates assign the genes apart "
            f"(correlations of {scores.min():.2f} to {scores.max():.2f})."
        )


def support_warnings(
    settings: MixLSettings, groups: Groups, dropped: list[int], *, structured: bool
) -> Iterator[str]:
    scores = groups["constant_data"]["replication"].to_series()
    if len(scores) > 1 and not structured:
        yield (
            f"No clusters: by BIC, one group or plain noise fits as well as the {len(scores)} "
            "clusters that were asked for. Read nothing into them."
        )
    elif len(weak := scores.index[scores < REPLICATES]):
        yield (
            f"The genes of {_clusters(weak)} do not come together again in other replicates. Look "
            "for a faulty sample, or give a range of clusters, which leaves out such ones."
        )
    if dropped:
        yield (
            f"BIC chose {len(dropped)} more cluster{'s' * (len(dropped) > 1)}, of about "
            f"{numbers(dropped)} genes, that did not come back in other replicates. The model was "
            "fitted again without them. A faulty sample is the usual cause."
        )


def _clusters(clusters: Collection[int]) -> str:
    return f"cluster{'s' * (len(clusters) > 1)} {numbers(clusters, 30)}"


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
        f"share one there, and are fitted apart later: {numbers(families)}."
    ]


def fit_warnings(
    form: Form, settings: MixLSettings, groups: Groups, metrics: Mapping[str, Any], *, centred: bool
) -> Iterator[str]:
    """`centred` says that the screen centred the genes, which needs no warning."""
    yield from _search_warnings(settings, groups)
    if (
        groups["constant_data"].attrs["rivalled"]
        and metrics["stability"] is not None
        and metrics["stability"] < _STABLE
    ):
        yield (
            "Other clusterings fit about as well: searches from random starts agree with these "
            f"clusters at an adjusted Rand index of only {metrics['stability']:.2f}. Rely on the "
            f"clusters whose stability is high. It may help to {form.remedies}."
        )
    yield from _covariance_warnings(form, groups, centred)


def _search_warnings(settings: MixLSettings, groups: Groups) -> Iterator[str]:
    search = stored_table(groups["search"])
    chosen = search[search["chosen"]].iloc[0]
    sizes, size = settings._sizes, chosen["clusters"]
    if not chosen["converged"]:
        yield (
            "EM had not settled when it stopped, so the clusters may still move. Raise "
            f"max_iterations (now {settings.max_iterations:,}), or ask for fewer clusters."
        )
    if len(sizes) > 1 and size > 2 and size in (sizes[0], sizes[-1]):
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


def _covariance_warnings(form: Form, groups: Groups, centred: bool) -> Iterator[str]:
    model = groups["constant_data"]
    if len(
        pinned := form.unexpected(
            model["condition"].values[model["pinned"].values], centred=centred
        )
    ):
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
