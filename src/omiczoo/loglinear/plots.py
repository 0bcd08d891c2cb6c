"""Plots of a log-linear fit. Several libraries are drawn side by side, on one scale."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from omiczoo.loglinear.stratum import Stratum
from omiczoo.report.panels import draw_trace
from omiczoo.report.plotting import GREY, colour, new_figure, shorten

_COLUMNS = 4
_PANELS = 12


def coefficients(libraries: Sequence[Stratum], most: int = 40) -> Figure:
    """The main effects and supported interactions. A term with several coefficients shows their
    norm. Sampled fits show the posterior mean and a 95% interval.
    """
    return _term_plot(libraries, "estimate", "Coefficient", most)


def inclusion(libraries: Sequence[Stratum], most: int = 40) -> Figure:
    """The posterior probability that each of the likeliest terms is in the model. Those past the
    line are selected, which is not a test: the graph has the edges that pass one.
    """
    return _term_plot(libraries, "inclusion", "Inclusion probability", most)


def _term_plot(libraries: Sequence[Stratum], column: str, label: str, most: int) -> Figure:
    tables = [library.terms().set_index("term") for library in libraries[:_PANELS]]
    if column == "estimate":
        tables = [table[table["supported"] | (table["order"] == 1)] for table in tables]
    listed = (
        pd.concat(tables).groupby("term", sort=False)["order"].first().sort_values(kind="stable")
    )
    tables = [table.reindex(listed.index).assign(order=listed).reset_index() for table in tables]
    sizes = np.max([table[column].abs().fillna(0) for table in tables], axis=0)
    # Main effects are the largest terms of a wide table, and would crowd out all the others.
    ranks = np.lexsort((-sizes, (listed.to_numpy() == 1) & (len(listed) > most), sizes == 0))
    shown = np.sort(ranks[: np.clip(np.count_nonzero(sizes), 1, most)])
    names = [shorten(name, 72) for name in tables[0]["term"].iloc[shown]]
    width = (4 if len(tables) == 1 else 2.8) + 0.07 * max(map(len, names), default=0) / min(
        len(tables), 4
    )
    figure, panels = library_panels(libraries, width, 1.2 + 0.17 * len(shown))
    rows = np.arange(len(shown))
    for (axes, _), table in zip(panels, tables, strict=True):
        terms = table.iloc[shown]
        colours = [colour(order - 1) for order in terms["order"]]
        ranged = column == "estimate" and "lower" in terms
        low, high = (terms["lower"], terms["upper"]) if ranged else (0, terms[column])
        axes.axvline(0 if column == "estimate" else 0.5, color=GREY, lw=0.8)
        axes.hlines(rows, low, high, colors=colours, lw=1.2)
        axes.scatter(terms[column], rows, c=colours, s=16, zorder=3)
        axes.set_yticks(rows, names)
        axes.set(xlabel=label, ylabel="Term", ylim=(len(rows) - 0.3, -0.7))
        if not names:
            axes.text(0.5, 0.5, "No supported term", transform=axes.transAxes, ha="center")
        axes.label_outer()
    if (hidden := np.count_nonzero(sizes) - len(shown)) > 0:
        figure.supxlabel(f"{hidden:,} more terms are not shown", size=8, color=GREY)
    return figure


def trace(libraries: Sequence[Stratum]) -> Figure:
    """The log-density along each chain. Chains that have mixed overlap, and show no trend."""
    figure, panels = library_panels(libraries, 6 if len(libraries) == 1 else 3.6, 2.8, share=False)
    for axes, library in panels:
        draw_trace(axes, library.values("sample_stats", "lp"), library.density_name)
    return figure


def library_panels(
    libraries: Sequence[Stratum], width: float, height: float, share: bool = True
) -> tuple[Figure, list[tuple[Axes, Stratum]]]:
    shown = libraries[:_PANELS]
    rows = -(-len(shown) // _COLUMNS)
    columns = -(-len(shown) // rows)
    figure = new_figure(1 + columns * width, rows * height)
    grid = figure.subplots(rows, columns, sharex=share, sharey=share, squeeze=False).ravel()
    for axes in grid[len(shown) :]:
        axes.remove()
    panels = list(zip(grid, shown, strict=False))
    for axes, library in panels:
        if library.tables.by:
            axes.set_title(shorten(f"{library.tables.by} = {library.name}", 40))
    if len(shown) < len(libraries):
        figure.suptitle(f"The first {len(shown)} of {len(libraries)} libraries")
    return figure, panels
