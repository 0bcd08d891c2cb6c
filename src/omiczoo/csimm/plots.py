"""Plots of a CSIMM fit."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from scipy.cluster.hierarchy import leaves_list

from omiczoo.csimm import pairs, partition
from omiczoo.csimm.draws import Draws
from omiczoo.csimm.storage import pooled
from omiczoo.report.panels import draw_trace
from omiczoo.report.plotting import (
    COLOURS,
    DIVERGING,
    GREY,
    SEQUENTIAL,
    colour,
    label_ticks,
    new_figure,
    shorten,
)
from omiczoo.results.labelled import evenly, labels

_MOST_ROWS = 700  # more genes are averaged into this many rows
_MOST_BRANCHES = 400
_MOST_NAMED_GENES = 60
_MOST_PANELS = 8
_LETTERS, _LINES = 65, 42  # that fit across the heatmap, lying and standing


def heatmap(draws: Draws) -> Figure:
    """The genes in the order of the tree, with replicates averaged. The strip marks clusters."""
    groups = draws.groups
    order, means = leaves_list(groups["estimates"]["tree"].values), draws.shown()
    genes, clusters = len(order), groups["estimates"]["cluster"].values[order]
    figure = new_figure(9, 8)
    tree, image, strip = figure.subplots(1, 3, sharey=True, width_ratios=[2, 7, 0.25])
    _draw_tree(tree, groups["estimates"]["tree"].values, order)

    # Values far from zero, such as log intensities, are shown about their overall median.
    low, middle, high = np.nanquantile(means, [0.01, 0.5, 0.99])
    centre = 0 if low < 0 < high else middle
    reach = max(high - centre, centre - low) or 1
    rows = means.iloc[order].groupby(np.arange(genes) * min(genes, _MOST_ROWS) // genes).mean()
    shown = image.imshow(
        rows,
        colormaps[DIVERGING].with_extremes(bad=GREY),
        vmin=centre - reach,
        vmax=centre + reach,
        aspect="auto",
        interpolation="nearest",
        extent=(-0.5, means.shape[1] - 0.5, genes - 0.5, -0.5),
    )
    label_ticks(image.xaxis, list(means.columns.get_level_values(1)), rotation=90)
    image.set_xlabel("Condition")
    image.tick_params(left=False)
    spans = _spans(means)
    for span in list(spans.values())[1:]:
        image.axvline(span[0] - 0.5, color="black", linewidth=0.8)
    if len(spans) > 1:
        _name_contexts(image, spans)

    _draw_strip(strip, clusters)
    if genes <= _MOST_NAMED_GENES:
        label_ticks(
            image.yaxis, list(labels(groups["observed_data"], "id")[order]), _MOST_NAMED_GENES
        )
        image.tick_params(labelleft=True, labelsize=7)
        tree.tick_params(labelleft=False, left=False)
    else:
        tree.set_yticks([])
    figure.colorbar(shown, ax=figure.axes, label=draws.quantity, shrink=0.4, extend="both")
    return figure


def _name_contexts(image: Axes, spans: dict[str, np.ndarray]) -> None:
    """Names lie flat if each fits over its columns. Otherwise they stand, where there is room."""
    columns = sum(map(len, spans.values()))
    flat = all(len(name) <= _LETTERS * len(span) / columns for name, span in spans.items())
    places: dict[float, str] = {}
    for name, span in sorted(spans.items(), key=lambda item: -len(item[1])):
        if all(abs(span.mean() - taken) * _LINES >= columns for taken in places):
            places[span.mean()] = name if flat else shorten(name, 18)
    top = image.secondary_xaxis("top")
    top.set_ticks(list(places), list(places.values()), rotation=0 if flat else 90, fontsize=8)
    top.tick_params(length=0)


def _draw_tree(axes: Axes, tree: np.ndarray, order: np.ndarray) -> None:
    """SciPy's dendrogram recurses, and would draw thousands of branches too fine to see."""
    genes = len(order)
    place, height = np.zeros(2 * genes - 1), np.r_[np.zeros(genes), tree[:, 2]]
    place[order] = np.arange(genes)
    lines = []
    for node, (left, right) in enumerate(tree[:, :2].astype(int), genes):
        place[node] = (place[left] + place[right]) / 2
        ends = [(height[child], place[child]) for child in (left, right)]
        lines.append([ends[0], (height[node], place[left]), (height[node], place[right]), ends[1]])
    largest = np.argsort(tree[:, 3])[-_MOST_BRANCHES:]
    axes.add_collection(LineCollection([lines[i] for i in largest], colors="black", linewidths=0.5))
    axes.set(
        xlim=(1.02 * height.max() + 1e-3, 0), xlabel="1 − similarity", ylabel=f"{genes:,} genes"
    )
    axes.spines["left"].set_visible(False)


def _draw_strip(axes: Axes, clusters: np.ndarray) -> None:
    genes = len(clusters)
    shades = np.where(clusters > 0, (clusters - 1) % len(COLOURS) + 1, 0)[:, None]
    palette = ListedColormap(["white", *COLOURS])
    options: dict[str, Any] = {"aspect": "auto", "interpolation": "nearest"}
    axes.imshow(shades, palette, vmin=-0.5, vmax=len(COLOURS) + 0.5, **options)
    axes.set_axis_off()
    for number in np.flatnonzero(np.bincount(clusters)[1:] >= genes / 60) + 1:
        axes.text(0.7, np.median(np.flatnonzero(clusters == number)), str(number), va="center")


def _spans(means: pd.DataFrame) -> dict[str, np.ndarray]:
    """The columns of each context."""
    contexts = means.columns.get_level_values(0)
    return {name: np.flatnonzero(contexts == name) for name in contexts.unique()}


def apart(draws: Draws, most: int = 60) -> Figure:
    """Where each cluster stands apart from the others. A dot marks a probability of 0.8 or more."""
    groups = draws.groups
    clusters, contexts = groups["estimates"]["cluster"].values, groups["clusters"]["context"].values
    table = partition.apartness(clusters, pooled(groups, "local_label"))[:most]
    figure = new_figure(max(5, 2.5 + 0.18 * len(table)), 2 + 0.22 * min(len(contexts), 40))
    axes = figure.subplots()
    shown = axes.imshow(table.T, "Blues", vmin=0, vmax=1, aspect="auto", interpolation="nearest")
    axes.plot(*np.nonzero(table >= partition.LEAST_APARTNESS), "w.", markersize=4)
    label_ticks(axes.xaxis, range(1, len(table) + 1), most, fontsize=7)
    label_ticks(axes.yaxis, list(contexts))
    axes.set(xlabel="Cluster", ylabel="Context")
    figure.colorbar(shown, label="Probability of standing apart")
    return figure


def profiles(draws: Draws, most: int = 40) -> Figure:
    """The largest clusters' median profiles, with bands that hold 80% of their genes."""
    groups = draws.groups
    means, clusters = draws.shown(), groups["estimates"]["cluster"].values
    numbers = list(range(1, min(most, clusters.max()) + 1)) or [0]
    columns = min(5, math.ceil(math.sqrt(len(numbers))))
    rows = math.ceil(len(numbers) / columns)
    figure = new_figure(max(6, 2.2 * columns), 1 + 1.4 * rows)
    panels = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    spans = _spans(means)
    for axes, number in zip(panels, numbers, strict=False):
        low, middle, high = means[clusters == number].quantile([0.1, 0.5, 0.9]).to_numpy()
        for index, (name, span) in enumerate(spans.items()):
            axes.fill_between(span, low[span], high[span], color=colour(index), alpha=0.25, lw=0)
            axes.plot(span, middle[span], ".-", color=colour(index), ms=2, label=shorten(name))
        axes.set(title=f"Cluster {number}: {(clusters == number).sum():,} genes", xticks=[])
    for axes in panels[len(numbers) :]:
        axes.remove()
    if 1 < len(spans) <= len(COLOURS):
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.supxlabel("Condition, in the heatmap's order")
    figure.supylabel(draws.quantity)
    return figure


def ppp(draws: Draws, most: int = 300) -> Figure:
    """How often pairs of genes share a cluster, globally and in each context.

    At most `most` genes are shown, evenly spaced along the tree.
    """
    groups = draws.groups
    order = leaves_list(groups["estimates"]["tree"].values)
    genes, drawn = order[evenly(len(order), most)], {"Global": pooled(groups, "global_label")}
    if len(names := groups["clusters"]["context"].values) > 1:
        drawn |= zip(
            names[:_MOST_PANELS], pooled(groups, "local_label").swapaxes(0, 1), strict=False
        )
    contexts, everyone = list(drawn), slice(None)
    columns = min(3, math.ceil(math.sqrt(len(contexts))))
    rows = math.ceil(len(contexts) / columns)
    figure = new_figure(1.5 + 3 * columns, 0.5 + 3 * rows)
    matrices = [
        pairs.shared(pairs.compact(x[:, genes]), everyone, everyone) for x in drawn.values()
    ]
    # On a continuum all probabilities are small, and a scale up to 1 would show nothing.
    top = max(0.05, *(np.quantile(x[np.triu_indices(len(x), 1)], 0.995) for x in matrices))
    for index, (context, matrix) in enumerate(zip(contexts, matrices, strict=True), 1):
        axes = figure.add_subplot(rows, columns, index, xticks=[], yticks=[])
        shown = axes.imshow(matrix, SEQUENTIAL, vmin=0, vmax=top)
        axes.set_title(shorten(context))
    figure.colorbar(shown, ax=figure.axes, label="Posterior pairwise probability", shrink=0.6)
    figure.supxlabel(f"{len(genes):,} genes, in the order of the tree")
    return figure


def trace(draws: Draws) -> Figure:
    """Each chain's log joint and numbers of clusters. Chains that have mixed overlap."""
    groups = draws.groups
    posterior = groups["posterior"]
    series = {
        "Log joint": groups["sample_stats"]["lp"].values,
        "Global clusters": posterior["global_clusters"].values,
    }
    if "local_clusters" in posterior:
        series["Local clusters,\nall contexts"] = posterior["local_clusters"].values.sum(-1)
    figure = new_figure(8, 0.8 + 1.7 * len(series))
    panels = figure.subplots(len(series), sharex=True)
    for axes, (name, values) in zip(panels, series.items(), strict=True):
        draw_trace(axes, values, name, legend=axes is panels[0])
        axes.label_outer()
    return figure
