"""A MIX_L fit in plain words: what was found, and the reasons for care."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from omiczoo.mixl import tables
from omiczoo.mixl.form import Form
from omiczoo.mixl.permutation import ALPHA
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
_STABLE = 0.75  # an adjusted Rand index
_STABLE_CLUSTER = 0.6  # a Jaccard index


def findings(
    form: Form, settings: MixLSettings, groups: Groups, metrics: Mapping[str, Any]
) -> list[str]:
    models = groups["search"].sizes["model"]
    sentences = [
        _overview(form, groups),
        *_difference_findings(settings, groups),
        *form.remarks(tables.means(groups).to_numpy()),
        *_stability_findings(groups, metrics),
        *_tree_findings(tables.tree(groups)),
        *_coefficient_findings(groups),
        f"The model has {_FORMS[metrics['covariance']]}. Its BIC is {metrics['bic']:,.1f}"
        + (f", the lowest of {models:,} models tried." if models > 1 else "."),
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
    return (
        f"{len(assigned):,} genes fall into {clusters} cluster{'s' * (clusters > 1)}"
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
    stability = groups["constant_data"]["stability"].to_series()
    weak = stability.index[stability < _STABLE_CLUSTER]
    which = "any one cluster" if len(weak) == len(stability) else _clusters(weak)
    yield (
        "Independent searches agree with these clusters at an adjusted Rand index of "
        f"{metrics['stability']:.2f}, out of 1."
        + (f" They do not reproduce {which}." if len(weak) else "")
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


def _coefficient_findings(groups: Groups) -> Iterator[str]:
    model = groups["constant_data"]
    active = model["active"].values
    if zeros := (usable := len(active) * int(model["usable"].sum())) - active.sum():
        yield f"{zeros} of the clusters' {usable} coefficients are zero."


def fit_warnings(
    form: Form, settings: MixLSettings, groups: Groups, metrics: Mapping[str, Any], *, centred: bool
) -> Iterator[str]:
    """`centred` says that the screen centred the genes, which needs no warning."""
    yield from _search_warnings(settings, groups)
    if metrics["stability"] is not None and metrics["stability"] < _STABLE:
        yield (
            "Another seed may give other clusters: independent searches agree with these at an "
            f"adjusted Rand index of only {metrics['stability']:.2f}. Rely on the clusters whose "
            f"stability is high. It may help to {form.remedies}."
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
