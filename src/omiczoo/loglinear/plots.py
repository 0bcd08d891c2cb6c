"""Plots of a log-linear fit. Several libraries are drawn side by side, on one scale."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from omiczoo.loglinear.library import Library
from omiczoo.report.panels import draw_trace
from omiczoo.report.plotting import GREY, SEQUENTIAL, colour, new_figure, plain_log_ticks, shorten

_COLUMNS = 4
_PANELS = 12
_NAMED_LINES = 7


def coefficients(libraries: Sequence[Library], most: int = 40) -> Figure:
    """The main effects and supported interactions. A term with several coefficients shows their
    norm. Sampled fits show the posterior mean and a 95% interval.
    """
    return _term_plot(libraries, "estimate", "Coefficient", most)


def inclusion(libraries: Sequence[Library], most: int = 40) -> Figure:
    """The posterior probability that each of the likeliest terms is in the model. Those past the
    line are selected, which is not a test: the graph has the edges that pass one.
    """
    return _term_plot(libraries, "inclusion", "Inclusion probability", most)


def _term_plot(libraries: Sequence[Library], column: str, label: str, most: int) -> Figure:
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


def path(libraries: Sequence[Library]) -> Figure:
    """The coefficients as the penalty falls, with the largest named. The line marks the penalty
    that was used.
    """
    figure, panels = library_panels(libraries, 5.5 if len(libraries) == 1 else 3.6, 3.6)
    traces = [library.records("path") for _, library in panels]
    peaks = pd.concat(traces).groupby("contrast")["coefficient"].agg(lambda x: x.abs().max())
    named = {name: colour(rank) for rank, name in enumerate(peaks.nlargest(_NAMED_LINES).index)}
    for (axes, library), rows in zip(panels, traces, strict=True):
        for name, line in rows.groupby("contrast"):
            if name in named:
                axes.plot(line["penalty"], line["coefficient"], color=named[name], zorder=3)
            else:
                axes.plot(line["penalty"], line["coefficient"], color=GREY, lw=0.4)
        chosen = library.records("search").query("chosen")
        axes.axvline(chosen["penalty"].item(), color="black", lw=0.8, ls="--")
        _penalty_axis(axes, "Penalty λ", "Coefficient")
    keys = [Line2D([], [], color=tint, label=shorten(name)) for name, tint in named.items()]
    if keys:
        figure.legend(handles=keys, loc="outside right upper")
    return figure


def cv(libraries: Sequence[Library]) -> Figure:
    """The cross-validated log-likelihood of each held-out observation along every path, near its
    peak. The dot is the choice, with the standard error of its score over the folds. Paths that
    score far worse are out of view.
    """
    figure, panels = library_panels(
        libraries, 5.5 if len(libraries) == 1 else 3.8, 3.6, share=False
    )
    keys: dict[str, Line2D] = {}
    for axes, library in panels:
        steps = library.records("search")
        relaxed = "relaxed_penalty" in steps
        penalty = "relaxed_penalty" if relaxed else "penalty"
        for number, (_, line) in enumerate(steps.groupby("path"), 1):
            look = _path_look(number, line, steps["path"].max() if relaxed else None)
            keys[look["label"]] = axes.plot(line[penalty], line["cv_score"], **look)[0]
        best = steps[steps["chosen"]].iloc[0]
        score, error = best["cv_score"], best["standard_error"]
        axes.errorbar(best[penalty], score, error, fmt="o", color="black", capsize=3)
        if error > 0:
            bottom = max(steps["cv_score"].min() - error, score - 5 * error)
            axes.set_ylim(bottom, score + 1.5 * error)
        _penalty_axis(
            axes, "Second penalty μ" if relaxed else "Penalty λ", "Held-out log-likelihood"
        )
    if len(keys) > 1:
        figure.legend(handles=list(keys.values()), loc="outside right upper")
    return figure


def _path_look(number: int, steps: pd.DataFrame, relaxed_paths: int | None) -> dict[str, Any]:
    if relaxed_paths is None:
        return {"color": colour(number - 1), "label": f"Order {steps['max_order'].iloc[0]}"}
    if number == 1:
        return {"color": "black", "label": "Not relaxed", "ls": "--", "zorder": 3}
    tint = colormaps[SEQUENTIAL](number / relaxed_paths)
    return {"color": tint, "label": "Relaxed (lighter: smaller λ)", "lw": 1}


def orders(libraries: Sequence[Library]) -> Figure:
    """The probability that the model's largest term has each number of factors, before and after
    seeing the data.
    """
    figure, panels = library_panels(libraries, 4.5 if len(libraries) == 1 else 3.2, 3)
    for axes, library in panels:
        table = library.records("orders")
        axes.bar(table["order"] - 0.2, table["prior"], 0.4, color=GREY, label="Prior")
        axes.bar(table["order"] + 0.2, table["posterior"], 0.4, color=colour(0), label="Posterior")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set(xlabel="Highest order", ylabel="Probability")
    panels[0][0].legend()
    return figure


def trace(libraries: Sequence[Library]) -> Figure:
    """The log-density along each chain. Chains that have mixed overlap, and show no trend."""
    figure, panels = library_panels(libraries, 6 if len(libraries) == 1 else 3.6, 2.8, share=False)
    for axes, library in panels:
        label = "Log pseudo-likelihood" if "conditionals" in library.groups else "Log-posterior"
        draw_trace(axes, library.values("sample_stats", "lp"), label)
    return figure


def library_panels(
    libraries: Sequence[Library], width: float, height: float, share: bool = True
) -> tuple[Figure, list[tuple[Axes, Library]]]:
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


def _penalty_axis(axes: Axes, label: str, vertical: str) -> None:
    axes.set(xscale="log", xlabel=label, ylabel=vertical)
    axes.xaxis.set_inverted(True)
    plain_log_ticks(axes.xaxis)
