"""The plots that both forms have. The first paragraph of each docstring is its caption."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from omiczoo.mbasic import tables
from omiczoo.mbasic.settings import MBASICSettings
from omiczoo.report.panels import draw_criterion
from omiczoo.report.plotting import (
    GREY,
    SEQUENTIAL,
    label_ticks,
    new_figure,
)
from omiczoo.results.labelled import Groups, evenly

HEATMAP_LOCI = 1500


def profiles(
    settings: MBASICSettings,
    groups: Groups,
    state: int | None = None,
    *,
    titles: Sequence[str] = (),
) -> Figure:
    """Each cluster's probability of being in a state, in each condition.

    By default, the highest of two states, or each of several.
    """
    count = settings.states
    shown = [state] if state is not None else [2] if count == 2 else list(range(1, count + 1))
    frames = [tables.profiles_in_state(groups, state) for state in shown]
    sizes = tables.clusters(groups)["size"]
    clusters, conditions = frames[0].shape
    height = len(shown) * np.clip(0.17 * clusters + 0.4, 1.5, 9 / len(shown) ** 0.5)
    figure = new_figure(width_for(conditions), height + 1.3)
    panels = figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
    for axes, table, state in zip(panels, frames, shown, strict=True):
        image = _heatmap(axes, table)
        names = [f"{cluster} ({sizes[cluster]:,})" for cluster in table.index]
        label_ticks(axes.yaxis, names, most=int(7 * height / len(shown)))
        axes.set(
            ylabel="Cluster (loci)",
            title=titles[state - 1] if titles else f"State {state} of {count}",
        )
    _name_conditions(panels[-1], frames[0])
    figure.colorbar(image, ax=panels, label="Probability", aspect=8 + 3 * height)
    return figure


def selection(settings: MBASICSettings, groups: Groups) -> Figure:
    """The criterion and the log-likelihood of each model tried. The star marks the one chosen."""
    table, criterion = tables.selection(groups["search"], settings.tie), settings.criterion
    table["tied"] = table.filter(like="tied_by_").sum(axis=1)
    chosen = table[table["chosen"]].iloc[0]
    phases = [("clusters", "Clusters", table[table["phase"] == 1] if "phase" in table else table)]
    if settings.tie:
        kept = table[table["clusters"] == chosen["clusters"]]
        phases.append(("tied", f"Tied clusters, of {chosen['clusters']}", kept))
    phases = [phase for phase in phases if len(phase[2]) > 1]
    figure = new_figure(8, 3 * len(phases))
    measures = {
        criterion: f"{criterion.upper()} (lower is better)",
        "log_likelihood": "Log-likelihood",
    }
    for row, (x, name, models) in zip(
        figure.subplots(len(phases), 2, squeeze=False), phases, strict=True
    ):
        for axes, (y, measure) in zip(row, measures.items(), strict=True):
            curve = models.set_index(x)[y]
            draw_criterion(axes, {measure: curve}, (chosen[x], chosen[y]), name, measure)
    return figure


def by_cluster(
    groups: Groups,
    table: pd.DataFrame,
    rank: np.ndarray,
    what: str,
    names: Mapping[Any, str],
    **colours: Any,
) -> Figure:
    cluster = tables.assignments(groups["estimates"])["cluster"].to_numpy()
    position = np.where(cluster == 0, cluster.max() + 1, cluster)
    order = np.lexsort((rank, position))
    order = order[evenly(len(order), HEATMAP_LOCI)]
    figure = new_figure(width_for(table.shape[1]), 7)
    axes = figure.subplots()
    image = _heatmap(axes, table.iloc[order], **colours)
    _, first, sizes = np.unique(position[order], return_index=True, return_counts=True)
    axes.hlines(
        first[1:] - 0.5, -0.5, table.shape[1] - 0.5, "black" if colours else "white", linewidth=0.7
    )
    # One name at most in each stretch that is tall enough for one.
    middle, named = first + sizes / 2 - 0.5, [0]
    for index in range(1, len(first)):
        if middle[index] - middle[named[-1]] > len(order) / 42:
            named.append(index)
    axes.set_yticks(middle[named], [names.get(x, str(x)) for x in cluster[order][first[named]]])
    axes.set_ylabel("Loci, by cluster")
    _name_conditions(axes, table)
    figure.colorbar(image, label=what, aspect=30)
    return figure


def width_for(columns: float) -> float:
    return float(np.clip(2.5 + 0.16 * columns, 5.5, 12))


def _heatmap(axes: Axes, table: pd.DataFrame, **colours: Any) -> Any:
    axes.set_facecolor(GREY)
    axes.spines[:].set_visible(False)
    colours = colours or {"cmap": SEQUENTIAL, "vmin": 0, "vmax": 1}
    return axes.imshow(table, aspect="auto", interpolation="nearest", **colours)


def _name_conditions(axes: Axes, table: pd.DataFrame) -> None:
    label_ticks(axes.xaxis, list(table.columns), most=60, rotation=90, fontsize=8)
    axes.set_xlabel("Condition")
