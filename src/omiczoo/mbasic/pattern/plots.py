"""The plots of a fit by pattern. The first paragraph of each docstring is its caption."""

import numpy as np
from matplotlib.figure import Figure

from omiczoo.mbasic import tables
from omiczoo.mbasic.pattern.tables import class_names
from omiczoo.mbasic.plots import HEATMAP_LOCI, by_cluster, profiles
from omiczoo.mbasic.settings import MBASICSettings
from omiczoo.report.plotting import (
    DIVERGING,
    GREY,
    colour,
    label_ticks,
    new_figure,
)
from omiczoo.results.labelled import Groups, evenly

_MOST_PANELS = 32

_CHANGE = "log2 fold change"


def changes(settings: MBASICSettings, groups: Groups) -> Figure:
    """Each locus's change from its own average, by cluster, the surest members first.

    Large sets are evenly thinned, and the colours stop at the largest hundredth of the changes.
    """
    table = tables.per_locus(groups["estimates"], "change")
    sample = np.abs(table.to_numpy()[evenly(len(table), HEATMAP_LOCI)])
    limit = max(float(np.quantile(sample, 0.99)), np.log2(settings.fold_change))
    rank = -tables.assignments(groups["estimates"])["probability"].to_numpy()
    return by_cluster(
        groups, table, rank, _CHANGE, class_names(groups), cmap=DIVERGING, vmin=-limit, vmax=limit
    )


def patterns(settings: MBASICSettings, groups: Groups) -> Figure:
    """Each cluster's changes: the median, the middle half and the middle 90% of its loci.

    The dashed lines are the thresholds of up and down.
    """
    table = tables.per_locus(groups["estimates"], "change")
    cluster, names = tables.assignments(groups["estimates"])["cluster"], class_names(groups)
    shown = sorted(cluster.unique(), key=lambda number: (number == 0, number))[:_MOST_PANELS]
    columns = min(len(shown), 3 if len(shown) <= 6 else 4)
    rows, x = -(-len(shown) // columns), np.arange(table.shape[1])
    figure = new_figure(2.6 * columns + 0.6, 1.9 * rows + 1.2)
    panels = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    for index, (axes, number) in enumerate(zip(panels, shown, strict=False)):
        members = table.to_numpy()[cluster == number]
        quantiles = np.quantile(
            members[evenly(len(members), 20_000)], [0.05, 0.25, 0.5, 0.75, 0.95], axis=0
        )
        shade = GREY if number in names else colour(0)
        for band in (0, 1):
            axes.fill_between(
                x, quantiles[band], quantiles[-1 - band], color=shade, alpha=0.2, linewidth=0
            )
        axes.plot(x, quantiles[2], "o-", color=shade, markersize=3)
        for side in (-1, 1):
            axes.axhline(
                side * np.log2(settings.fold_change), color=GREY, linestyle="--", linewidth=0.6
            )
        axes.set_title(f"{names.get(number, f'cluster {number}').capitalize()} ({len(members):,})")
        label_ticks(axes.xaxis, list(table.columns), most=16, rotation=90, fontsize=7)
        axes.tick_params(labelbottom=index // columns == rows - 1)
    for axes in panels[len(shown) :]:
        axes.remove()
    figure.supylabel(_CHANGE, fontsize=9)
    return figure


def directions(settings: MBASICSettings, groups: Groups, state: int | None = None) -> Figure:
    """Each cluster's probability of being down, level and up, in each condition."""
    return profiles(settings, groups, state, titles=("Down", "Level", "Up"))
