"""The independence graph of a log-linear fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from omiczoo.loglinear import layout
from omiczoo.loglinear.evidence import CO_OCCUR, EXCLUDE, STRUCTURAL
from omiczoo.loglinear.layout import RING, place_factors
from omiczoo.loglinear.plots import library_panels
from omiczoo.loglinear.stratum import Stratum
from omiczoo.report.plotting import GREY, colour, new_figure, shorten

_NAMED = 120
_WIDEST_EDGE = 6.0  # points
_LOOKS: dict[str, dict[str, Any]] = {
    CO_OCCUR: {"color": colour(0), "label": "Co-occur"},
    EXCLUDE: {"color": colour(1), "label": "Exclude"},
    STRUCTURAL: {"color": GREY, "label": "Structural zero", "ls": "--"},
}
_OTHERWISE: dict[str, Any] = {"color": "0.35", "label": "Depend"}


def graph(libraries: Sequence[Stratum]) -> Figure:
    """The edges that the data support. An edge joins two factors that depend on each other, given
    the rest, and its width shows how strongly. A missing edge means no evidence of dependence,
    which is not proof of independence.
    """
    graphs = {library.name: library.graph() for library in libraries}
    places = place_factors(libraries)
    alone, ring = len(libraries[0].tables.factors) - len(places), len(places) <= RING
    side = min(3.4 + 0.15 * len(places), 9.5 if len(libraries) == 1 else 5.5)
    figure, panels = library_panels(libraries, side + 1, side)
    strengths = [s for each in graphs.values() for *_, s in each.edges(data="strength") if s > 0]
    scale = _WIDEST_EDGE / max(strengths, default=1) * min(1, (10 / max(len(places), 1)) ** 0.5)
    keys = {}
    for axes, library in panels:
        for first, second, edge in graphs[library.name].edges(data=True):
            look = _LOOKS.get(edge["relation"], _OTHERWISE)
            width = np.fmax(0.6, scale * edge["strength"])
            axes.plot(*np.transpose([places[first], places[second]]), lw=width, alpha=0.8, **look)
            keys[look["label"]] = Line2D([], [], lw=2, **look)
        for factor, (x, y) in places.items():
            axes.plot(
                x, y, "o", markersize=9 if ring else 4, color="white", markeredgecolor="black"
            )
            if ring:
                align = "center" if abs(x) < 0.1 else "left" if x > 0 else "right"
                axes.text(1.18 * x, 1.18 * y, shorten(factor, 20), ha=align, va="center")
            elif len(places) <= _NAMED:
                box = {"facecolor": "white", "alpha": 0.7, "lw": 0, "pad": 0.5}
                axes.text(
                    x,
                    y + 0.025,
                    shorten(factor, 16),
                    ha="center",
                    size=7,
                    bbox=box,
                    in_layout=False,
                )
        if ring:
            axes.set(xlim=(-1.7, 1.7), ylim=(-1.4, 1.4), aspect="equal")
        if not places:
            axes.text(0, 0, "No supported edge", ha="center", color=GREY)
        axes.margins(0.07)
        axes.set_axis_off()
    title = f"False discovery rate {100 * libraries[0].settings.fdr:.3g}%"
    title += f"; {alone:,} without an edge not shown" if alone else ""
    figure.legend(handles=list(keys.values()), title=title, loc="outside lower center", ncols=4)
    return figure


def oncoplot(libraries: Sequence[Stratum]) -> Figure:
    """The most mutated genes in each tumour. Genes that exclude each other form a staircase."""
    tables = [layout.oncoplot(library) for library in libraries[:4]]
    names = tables[0][1]
    shades = ["0.93", *map(colour, range(len(names) - 1))]
    figure = new_figure(10, 0.8 + sum(0.6 + 0.19 * len(table) for table, _ in tables))
    panels = figure.subplots(len(tables), squeeze=False)[:, 0]
    for axes, library, (table, _) in zip(panels, libraries, tables, strict=False):
        scale = {"cmap": ListedColormap(shades), "vmin": -0.5, "vmax": len(names) - 0.5}
        axes.imshow(table.to_numpy(), aspect="auto", interpolation="nearest", **scale)
        axes.hlines(np.arange(len(table)) + 0.5, -0.5, table.shape[1] - 0.5, color="white", lw=1.5)
        axes.set_yticks(range(len(table)), [*map(shorten, table.index)])
        axes.set(xticks=[], xlabel=f"{library.rows.total:,} tumours", title=library.name)
    keys = [Patch(color=shade, label=name) for shade, name in zip(shades, names, strict=True)]
    figure.legend(handles=keys[1:], loc="outside lower center", ncols=len(names))
    return figure
