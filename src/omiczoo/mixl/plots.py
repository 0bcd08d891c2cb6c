"""The plots of a MIX_L fit. The first paragraph of each docstring is its caption."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from omiczoo.mixl import tables
from omiczoo.mixl.conditions import same_label
from omiczoo.mixl.form import Form, Profile
from omiczoo.mixl.permutation import ALPHA
from omiczoo.mixl.settings import MixLSettings
from omiczoo.mixl.storage import stored_conditions, stored_frame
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
    form: Form, settings: MixLSettings, groups: Groups, clusters: Iterable[int] | None = None
) -> Figure:
    """Each cluster's fitted mean, with a band of one standard deviation, over some of its genes in
    grey. Open circles are single replicates, averaged over the cluster's genes. A dashed line
    repeats the first level's mean. Each panel has its own scale.

    `clusters` picks which to draw.
    """
    summary, conditions = tables.summary(groups), stored_conditions(groups)
    level = pd.factorize(conditions["level"])[0]
    place = np.arange(len(level)) + 0.6 * level
    figure, panels = _panels(summary.index, clusters, len(level))
    labels, values = tables.assignments(groups)["cluster"], _observed(groups)
    means, tests = tables.means(groups), tables.differences(groups)
    covariances = groups["components"]["covariance"].mean(["chain", "draw"]).values
    for cluster, axes in panels.items():
        fitted = means.loc[cluster].to_numpy(), covariances[cluster - 1]
        profile = Profile(*fitted, values[labels == cluster], _deviations(groups, cluster))
        mean, covariance, genes, deviations = form.shown(profile)
        some = genes.to_numpy()[:: 1 + len(genes) // min(_MOST_LINES // len(panels) + 1, 150)]
        _draw_profile(
            axes, conditions, place, mean, np.sqrt(np.diag(covariance)), some, settings.shared_time
        )
        at = conditions.index.get_indexer(deviations.index)
        _draw_replicates(axes, place[at], genes.mean().to_numpy()[at] + deviations, level[at])
        family = summary.index[summary["parent"] == summary.loc[cluster, "parent"]]
        notes = []
        if len(family) > 1:
            notes.append(
                f"{family[0]}–{family[-1]} share {shorten(conditions['level'].iloc[0], 10)}"
            )
        if len(fdr := tests["fdr"][tests["cluster"] == cluster]):
            notes.append(_verdict(fdr))
        title = f"Cluster {cluster}: {len(genes):,} genes\n{'; '.join(notes)}".strip()
        axes.set_title(title, fontsize=9, loc="left")
    times = [time or name for name, time in conditions["time"].items()]
    _finish(figure, settings, place, times, form.quantity)
    return figure


def differences(
    settings: MixLSettings, groups: Groups, clusters: Iterable[int] | None = None
) -> Figure:
    """The mean of each cluster's genes, less that in the first level at the same time. Open circles
    are single replicates, and show the spread against which a gap is tested. A line is solid only
    where the FDR is under 0.05.

    `clusters` picks which to draw.
    """
    table, conditions = tables.differences(groups), stored_conditions(groups)
    level, names = pd.factorize(conditions["level"])
    times = pd.Index(conditions["time"][level == 0])
    column = times.get_indexer(pd.Index(conditions["time"]))
    place = np.where(column < 0, np.nan, column + 0.3 * (level / max(level) - 0.5))
    figure, panels = _panels(tables.tree(groups).index, clusters, len(times))
    means = _observed(groups).groupby(tables.assignments(groups)["cluster"]).mean()
    for cluster, axes in panels.items():
        mean = means.reindex([cluster]).to_numpy()[0]
        gaps, deviations = mean - mean[column], _deviations(groups, cluster)
        tests = table[table["cluster"] == cluster].set_index("level")["fdr"]
        for index, name in enumerate(names):
            style = "-" if index == 0 or tests[name] < ALPHA else ":"
            x, y = place[level == index], gaps[level == index]
            axes.plot(x, y, style, marker=".", color=colour(index), label=f" {shorten(name)}")
        at = conditions.index.get_indexer(deviations.index)
        _draw_replicates(axes, place[at], gaps[at] + deviations, level[at])
        axes.set_title(f"Cluster {cluster}: {_verdict(tests)}", fontsize=9, loc="left")
        axes.set_xlim(-0.5, len(times) - 0.5)
    _finish(
        figure, settings, np.arange(len(times)), list(times), f"change from {shorten(names[0])}"
    )
    return figure


def _verdict(fdr: pd.Series) -> str:
    if fdr.isna().all():
        return "fitted, not tested"
    if len(fdr) > 1:
        return f"{np.sum(fdr < ALPHA)} of {len(fdr)} at FDR < {ALPHA}"
    return f"{'differs, ' * int(fdr.iloc[0] < ALPHA)}FDR {fdr.iloc[0]:.2g}"


def _observed(groups: Groups) -> pd.DataFrame:
    return stored_frame(groups["observed_data"]["expression"])


def _deviations(groups: Groups, cluster: int) -> pd.Series:
    """Of a cluster's mean in each replicate from that in its condition, which is the index."""
    if "replicates" not in groups:
        return pd.Series([], dtype=float)
    samples = groups["replicates"]
    values = samples["deviation"].values[cluster - 1]
    deviations = pd.Series(values, samples["condition_of"].values, copy=True)
    return deviations[deviations.index.duplicated(keep=False)]


def _draw_replicates(axes: Axes, x: np.ndarray, y: pd.Series, level: np.ndarray) -> None:
    shades = [colour(index) for index in level]
    axes.scatter(x, y, 16, facecolors="none", edgecolors=shades, linewidths=0.7, zorder=4)


def _panels(
    known: pd.Index, clusters: Iterable[int] | None, ticks: int
) -> tuple[Figure, dict[int, Axes]]:
    shown = list(dict.fromkeys(known if clusters is None else np.ravel(list(clusters))))
    if not shown or not set(shown) <= set(known):
        raise InputError(f"clusters must be some of {listing(known, 20)}.")
    columns = min(len(shown), int(np.ceil(np.sqrt(len(shown) * 0.9))))
    rows = -(-len(shown) // columns)
    width = float(np.clip(0.25 * ticks + 1, 2.7, 3.6)) * (1 if columns <= 5 else 0.7)
    height = 2 if columns <= 5 else 1.4
    figure = new_figure(max(columns * width, 5), max(rows * height, 2.6) + 0.6)
    return figure, {c: figure.add_subplot(rows, columns, n) for n, c in enumerate(shown, 1)}


def _finish(
    figure: Figure, settings: MixLSettings, place: np.ndarray, times: list[str], ylabel: str
) -> None:
    """Label the times under the last panel of each column, and name the levels once."""
    columns, step = figure.axes[0].get_gridspec().ncols, 1 + len(place) // 25  # type: ignore[union-attr]
    names = [shorten(time, 12) for time in times]
    rotation = 0 if sum(map(len, names)) < 8 * figure.get_figwidth() / columns else 90
    for axes in figure.axes:
        axes.set_xticks([])
        axes.yaxis.set_major_locator(MaxNLocator(4))
    for axes in figure.axes[-columns:]:
        axes.set_xticks(
            place[step - 1 :: step], names[step - 1 :: step], fontsize=8, rotation=rotation
        )
    if settings.level:
        levels = figure.axes[0].get_legend_handles_labels()[1]
        keys = [Line2D([], [], color=colour(index), marker="o") for index in range(len(levels))]
        figure.legend(
            keys, levels, loc="outside upper center", ncols=6, title=shorten(settings.level)
        )
    figure.supxlabel(settings.time or settings.level or "sample", fontsize=10)
    figure.supylabel(ylabel, fontsize=10)


def _draw_profile(
    axes: Axes,
    conditions: pd.DataFrame,
    place: np.ndarray,
    mean: np.ndarray,
    spread: np.ndarray,
    genes: np.ndarray,
    shared_time: str | None,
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
        axes.plot(x, y, "o-", color=shade, markersize=2.5, linewidth=2, label=f" {shorten(name)}")
        if index:
            axes.plot(x, reference.reindex(conditions["time"][here]), "k--", linewidth=0.9)
        if index and same_label(reference.index[0], shared_time):
            axes.plot([x[0] - 1, x[0]], [mean[0], y[0]], color=shade, linewidth=1)
    axes.axhline(0, color=GREY, linewidth=0.5, zorder=0)
    # A few wild genes should not flatten the mean.
    low, high = np.min(mean - 3 * spread), np.max(mean + 3 * spread)
    axes.set(ylim=(low, high), xlim=(-0.5, place[-1] + 0.5))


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
    at each number of clusters; a model that could not win was not refined. Right, with several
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
