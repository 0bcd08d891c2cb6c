"""Plots of the paths and orders of a fit to the full table."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from omiczoo.loglinear.plots import (
    library_panels,
)
from omiczoo.loglinear.stratum import Stratum
from omiczoo.report.plotting import GREY, SEQUENTIAL, colour, plain_log_ticks, shorten

_NAMED_LINES = 7


def path(libraries: Sequence[Stratum]) -> Figure:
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


def cv(libraries: Sequence[Stratum]) -> Figure:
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


def orders(libraries: Sequence[Stratum]) -> Figure:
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


def _penalty_axis(axes: Axes, label: str, vertical: str) -> None:
    axes.set(xscale="log", xlabel=label, ylabel=vertical)
    axes.xaxis.set_inverted(True)
    plain_log_ticks(axes.xaxis)
