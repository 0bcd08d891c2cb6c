"""The plots of a fit of effects. The first paragraph of each docstring is its caption."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from omiczoo.effects import findings
from omiczoo.report.plotting import GREY, SEQUENTIAL, colour, label_ticks, new_figure, shorten
from omiczoo.results.labelled import Groups, evenly, labels
from omiczoo.validation.errors import InputError, listing

_PANELS, _POINTS = 6, 20_000
_CHANGE = "log2 fold change"


def volcano(groups: Groups, contrast: str | None = None) -> Figure:
    """Each gene's change against how sure its direction is. Coloured genes have an lfsr under 0.05.

    `contrast` picks one. By default there are the six in which most genes change.
    """
    estimates = groups["estimates"]
    certainty = estimates["lfsr"].copy(data=-np.log10(estimates["lfsr"].values.clip(1e-12)))
    return _panels(
        groups, contrast, estimates["log2_fold_change"], certainty, _CHANGE, "−log10 lfsr, up to 12"
    )


def ma(groups: Groups, contrast: str | None = None) -> Figure:
    """Each gene's change against its mean level. Coloured genes have an lfsr under 0.05.

    `contrast` picks one. By default there are the six in which most genes change.
    """
    change = groups["estimates"]["log2_fold_change"]
    level = groups["observed_data"]["expression"].to_pandas().mean(axis=1).to_numpy()
    return _panels(
        groups, contrast, 0 * change + level[:, None], change, "Mean log2 value", _CHANGE
    )


def sharing(groups: Groups) -> Figure:
    """Of the genes that change in either of two contrasts, the share that change alike in both."""
    table = findings.sharing(groups)
    side = float(np.clip(3.5 + 0.2 * len(table), 4.5, 10))
    figure = new_figure(side + 1, side)
    axes = figure.subplots()
    axes.set_facecolor(GREY)
    figure.colorbar(axes.imshow(table, cmap=SEQUENTIAL, vmin=0, vmax=1), label="Share", shrink=0.8)
    label_ticks(axes.xaxis, list(table.index), rotation=90, fontsize=8)
    label_ticks(axes.yaxis, list(table.index), fontsize=8)
    return figure


def gene(
    groups: Groups,
    find: Callable[[str], str],
    profile: Callable[[str], pd.DataFrame],
    id: str | None = None,
) -> Figure:
    """One gene's samples, and its estimate in each condition with a 90% interval.

    `id` names it. By default it is the gene with the largest change.
    """
    sizes = np.nan_to_num(np.abs(groups["estimates"]["log2_fold_change"].values), nan=-1).max(
        axis=1
    )
    name = labels(groups["estimates"], "id")[sizes.argmax()] if id is None else find(id)
    table, values = profile(name), groups["observed_data"]["expression"].sel(id=name).values
    position = table.index.get_indexer(pd.Index(groups["constant_data"]["sample_condition"].values))
    centre = np.nanmean(values - table["mean"].to_numpy()[position])
    figure = new_figure(float(np.clip(2.5 + 0.35 * len(table), 4.5, 12)), 3.6)
    axes = figure.subplots()
    axes.plot(position - 0.12, values, "o", color=GREY, markersize=4, label="Samples")
    axes.errorbar(
        np.arange(len(table)) + 0.12,
        centre + table["mean"],
        1.645 * table["sd"],
        fmt="o",
        color=colour(0),
        label="Estimate",
    )
    axes.set(title=shorten(id or name), ylabel="log2 value", xlim=(-0.6, len(table) - 0.4))
    label_ticks(axes.xaxis, list(table.index), most=60, rotation=90, fontsize=8)
    figure.legend(loc="outside right upper")
    return figure


def _panels(
    groups: Groups, contrast: str | None, x: xr.DataArray, y: xr.DataArray, xlabel: str, ylabel: str
) -> Figure:
    changed = findings.summary(groups)["changed"]
    if contrast is not None and contrast not in changed.index:
        raise InputError(
            f"There is no contrast {contrast!r}. Choose from {listing(changed.index, 30)}."
        )
    shown = (
        [contrast]
        if contrast
        else changed.index[changed.index.isin(changed.nlargest(_PANELS).index)]
    )
    columns = min(len(shown), 3)
    figure = new_figure(max(2.9 * columns, 4.5), (2.6 * -(-len(shown) // 3)) + 0.6)
    grid = figure.subplots(-(-len(shown) // 3), columns, sharex=True, sharey=True, squeeze=False)
    sizes = np.nan_to_num(np.abs(groups["estimates"]["log2_fold_change"].values)).max(axis=1)
    rows = np.union1d(evenly(len(sizes), _POINTS), np.argsort(-sizes)[: _POINTS // 10])
    for axes, name in zip(grid.flat, shown, strict=False):
        lfsr, change = (
            groups["estimates"][each].sel(contrast=name).values[rows]
            for each in ("lfsr", "log2_fold_change")
        )
        called = lfsr < findings.CALLED
        for chosen, shade in (
            (~called, GREY),
            (called & (change < 0), colour(0)),
            (called & (change > 0), colour(1)),
        ):
            points = (each.sel(contrast=name).values[rows][chosen] for each in (x, y))
            axes.plot(*points, ".", color=shade, markersize=2, alpha=0.6, rasterized=True)
        axes.set_title(f"{shorten(name, 32)} ({changed[name]:,})")
    for axes in grid.ravel()[len(shown) :]:
        axes.remove()
    figure.supxlabel(xlabel, fontsize=9)
    figure.supylabel(ylabel, fontsize=9)
    return figure
