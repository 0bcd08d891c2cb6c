"""The plots of a MIX_L fit. The first paragraph of each docstring is its caption."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from omiczoo.mixl import tables
from omiczoo.mixl.settings import MixLSettings
from omiczoo.mixl.storage import stored_conditions
from omiczoo.report.panels import draw_criterion
from omiczoo.report.plotting import (
    DIVERGING,
    GREY,
    SEQUENTIAL,
    colour,
    label_ticks,
    new_figure,
    shorten,
)
from omiczoo.results.labelled import Groups, stored_table
from omiczoo.validation.errors import InputError, listing

_MOST_LINES = 2400  # genes drawn, over all panels
_MOST_INTERVALS = 80


def profiles(
    settings: MixLSettings, groups: Groups, clusters: Iterable[int] | None = None
) -> Figure:
    """Each cluster's mean, with a band of one standard deviation, over some of its genes in grey.
    A dashed line repeats the first level's mean, for comparison. Each panel has its own scale.

    `clusters` picks which to draw.
    """
    summary, means, conditions = (
        tables.summary(groups),
        tables.means(groups),
        stored_conditions(groups),
    )
    shown = list(summary.index if clusters is None else np.ravel(list(clusters)))
    if not shown or not set(shown) <= set(summary.index):
        raise InputError(f"clusters must be some of {listing(summary.index, 20)}.")
    level = pd.factorize(conditions["level"])[0]
    place = np.arange(len(level)) + 0.6 * level
    columns = min(len(shown), int(np.ceil(np.sqrt(len(shown) * 0.9))))
    rows = -(-len(shown) // columns)
    width = float(np.clip(0.25 * len(level) + 1, 2.7, 3.6)) * (1 if columns <= 5 else 0.7)
    figure = new_figure(
        max(columns * width, 5), max(rows * (2 if columns <= 5 else 1.4), 2.6) + 0.6
    )
    labels, covariances = (
        tables.assignments(groups)["cluster"].to_numpy(),
        groups["components"]["covariance"].mean(["chain", "draw"]).values,
    )
    for index, cluster in enumerate(shown):
        axes = figure.add_subplot(rows, columns, index + 1)
        members = np.flatnonzero(labels == cluster)
        genes = groups["observed_data"]["expression"].values[
            members[:: 1 + len(members) // min(_MOST_LINES // len(shown) + 1, 150)]
        ]
        spread = np.sqrt(np.diag(covariances[cluster - 1]))
        _draw_profile(axes, conditions, place, means.loc[cluster].to_numpy(), spread, genes)
        family = summary.index[summary["parent"] == summary.loc[cluster, "parent"]]
        title = f"Cluster {cluster}: {len(members):,} genes"
        if len(family) > 1:
            title += f"\n{family[0]}–{family[-1]} share {shorten(conditions['level'].iloc[0], 14)}"
        axes.set_title(title, fontsize=9, loc="left")
        step = 1 + len(place) // 25 if index + columns >= len(shown) else len(place) + 1
        times = [shorten(time or name, 12) for name, time in conditions["time"].items()]
        upright = sum(map(len, times)) < 8 * width
        ticks = slice(step - 1, None, step)
        axes.set_xticks(place[ticks], times[ticks], fontsize=8, rotation=0 if upright else 90)
    if settings.level:
        handles, names = figure.axes[0].get_legend_handles_labels()
        title = shorten(settings.level)
        figure.legend(handles, names, loc="outside upper center", ncols=6, title=title)
    figure.supxlabel(settings.time or settings.level or "sample", fontsize=10)
    figure.supylabel("expression", fontsize=10)
    return figure


def _draw_profile(
    axes: Axes,
    conditions: pd.DataFrame,
    place: np.ndarray,
    mean: np.ndarray,
    spread: np.ndarray,
    genes: np.ndarray,
) -> None:
    level, names = pd.factorize(conditions["level"])
    reference = pd.Series(mean[level == 0], conditions["time"][level == 0])
    # With one time, the levels themselves make the profile.
    for here in [level >= 0] if len(names) == len(level) else level == np.unique(level)[:, None]:
        lines = np.stack(np.broadcast_arrays(place[here], genes[:, here]), axis=-1)
        axes.add_collection(LineCollection(list(lines), colors=GREY, alpha=0.25, linewidths=0.5))
    for index, name in enumerate(names):
        here, shade = level == index, colour(index)
        x, y = place[here], mean[here]
        axes.fill_between(x, y - spread[here], y + spread[here], color=shade, alpha=0.25, zorder=2)
        axes.plot(x, y, "o-", color=shade, markersize=3.5, linewidth=2, label=f" {shorten(name)}")
        if index:
            axes.plot(x, reference.reindex(conditions["time"][here]), "k--", linewidth=0.9)
    axes.axhline(0, color=GREY, linewidth=0.5, zorder=0)
    # A few wild genes should not flatten the mean.
    low, high = np.min(mean - 3 * spread), np.max(mean + 3 * spread)
    axes.set(ylim=(low, high), xlim=(-0.5, place[-1] + 0.5))
    axes.yaxis.set_major_locator(MaxNLocator(4))


def tree(settings: MixLSettings, groups: Groups) -> Figure:
    """The tree of clusters and sub-clusters, beside each cluster's coefficients. Clusters share a
    profile for as long as they share a branch. A blank cell is a coefficient that is zero.
    """
    nodes, model = tables.tree(groups), groups["constant_data"]
    terms = model["term"].values[model["usable"].values]
    wide = tables.coefficients(groups).pivot(index="cluster", columns="term", values="estimate")
    table = wide.reindex(index=nodes.index, columns=terms).to_numpy(float)
    widths = 0.8 + 0.5 * min(nodes.shape[1], 8), 1.8 + min(0.55 * len(terms), 10)
    figure = new_figure(sum(widths) + 1, 1.9 + len(nodes) * (0.3 if len(nodes) <= 40 else 0.14))
    branches, cells = figure.subplots(1, 2, width_ratios=widths)
    _draw_branches(branches, nodes)

    reach = np.nanmax(np.abs(table), initial=0) or 1
    shades = colormaps[DIVERGING].with_extremes(bad="white")
    image = cells.imshow(table, shades, vmin=-reach, vmax=reach, aspect="auto")
    if len(nodes) <= 40 and len(terms) <= 18:
        for row, column in np.argwhere(~np.isnan(table)):
            value = table[row, column]
            ink = "white" if abs(value) > 0.6 * reach else "black"
            cells.text(column, row, f"{value:.2g}", ha="center", va="center", color=ink, fontsize=8)
    level = model["level_of"].values[model["usable"].values]
    for edge in np.flatnonzero(level[1:] != level[:-1]):
        cells.axvline(edge + 0.5, color=GREY, linewidth=0.8)
    label_ticks(cells.xaxis, terms, rotation=45, ha="right", rotation_mode="anchor")
    names = [
        f"{cluster} ({genes:,} genes)" for cluster, genes in tables.summary(groups)["genes"].items()
    ]
    label_ticks(cells.yaxis, names, most=120, fontsize=8)
    cells.set_xlabel("coefficient")
    figure.colorbar(image, ax=cells, label="estimate", aspect=30)
    return figure


def _draw_branches(axes: Axes, nodes: pd.DataFrame) -> None:
    rows = pd.Series(np.arange(len(nodes)), nodes.index)
    above = np.full(len(nodes), rows.mean())
    for depth in range(nodes.shape[1]):
        height = rows.groupby(nodes.iloc[:, depth]).transform("mean").to_numpy()
        elbows = [
            [(depth - 1, start), (depth - 0.5, start), (depth - 0.5, end), (depth, end)]
            for start, end in sorted(set(zip(above, height, strict=True)))
        ]
        axes.add_collection(LineCollection(elbows, colors=GREY, linewidths=1.2))
        axes.plot(np.full(len(height), depth), height, "o", color=colour(depth), markersize=5)
        above = height
    axes.set(xlim=(-1, nodes.shape[1] - 0.8), ylim=(len(nodes) - 0.5, -0.5), yticks=[])
    label_ticks(axes.xaxis, list(nodes.columns), rotation=45, ha="right", rotation_mode="anchor")
    axes.set(xlabel="level", ylabel="cluster")
    axes.spines["left"].set_visible(False)


def bic(settings: MixLSettings, groups: Groups) -> Figure:
    """The BIC of the models tried; lower is better, and the star is the one chosen. Left: the best
    at each number of clusters; a covariance that could not win was not refined. Right, with several
    levels: each line joins clusters of the first level, step by step, and ends in a dot where
    coefficients were set to zero.
    """
    search = stored_table(groups["search"]).dropna(subset="bic")
    chosen, levelled = search[search["chosen"]].iloc[0], tables.tree(groups).shape[1] > 1
    figure = new_figure(10 if levelled else 5.5, 3.8)
    panels = figure.subplots(1, 1 + levelled, squeeze=False)[0]
    curves = {
        str(form): tried.groupby("clusters")["bic"].min()
        for form, tried in search.groupby("covariance")
    }
    draw_criterion(panels[0], curves, (chosen["clusters"], chosen["bic"]), "clusters (M)", "BIC")
    if levelled:
        label = f"clusters in {shorten(tables.tree(groups).columns[0])} (K)"
        _draw_paths(panels[1], search[search["covariance"] == chosen["covariance"]])
        draw_criterion(panels[1], {}, (chosen["parents"], chosen["bic"]), label, "BIC")
    return figure


def _draw_paths(axes: Axes, search: pd.DataFrame) -> None:
    """Only the best few sizes, since the worst would squeeze them into one line."""
    sizes = sorted(search.groupby("clusters")["bic"].min().nsmallest(8).index)
    for size, shade in zip(
        sizes, colormaps[SEQUENTIAL](np.linspace(0, 0.9, len(sizes))), strict=True
    ):
        path = search[search["clusters"] == size]
        dense, sparse = path[~path["sparse"]], path[path["sparse"]]
        curve = dense.groupby("parents")["bic"].min()
        axes.plot(curve, ".-", color=shade, label=str(size))
        for parents, value in zip(sparse["parents"], sparse["bic"], strict=True):
            axes.plot(
                [parents] * 2, [curve.get(parents, value), value], ":o", color=shade, markevery=[1]
            )
    axes.legend(title="M", loc="center left", bbox_to_anchor=(1, 0.5))
    axes.set_title(f"{search['covariance'].iloc[0]} covariance")


def intervals(settings: MixLSettings, groups: Groups) -> Figure:
    """Posterior means and 95% intervals of the coefficients that are not held at zero. Where there
    are many, those furthest from zero are shown.
    """
    table = tables.intervals(groups, [0.025, 0.975])
    table = table.loc[table["estimate"].abs().nlargest(_MOST_INTERVALS).index.sort_values()]
    figure = new_figure(6.5, 1.2 + 0.17 * len(table))
    axes, rows = figure.subplots(), np.arange(len(table))
    shades = [colour(cluster % 2) for cluster in table["cluster"]]
    axes.hlines(rows, table["lower"], table["upper"], colors=shades)
    axes.scatter(table["estimate"], rows, 10, shades)
    axes.axvline(0, color=GREY, linewidth=0.6)
    names = [f"{row.cluster}  {row.term}" for row in table.itertuples()]
    label_ticks(axes.yaxis, names, most=_MOST_INTERVALS, fontsize=8)
    axes.set(xlabel="estimate", ylabel="cluster and coefficient", ylim=(len(table), -1))
    return figure
