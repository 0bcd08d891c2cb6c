"""The independence graph of a log-linear fit."""

from collections.abc import Sequence
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from omiczoo.loglinear.evidence import CO_OCCUR, EXCLUDE, STRUCTURAL
from omiczoo.loglinear.plots import library_panels
from omiczoo.loglinear.stratum import Stratum
from omiczoo.report.plotting import GREY, colour, shorten

_RING = 14  # factors; more are laid out by their edges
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
    union = nx.compose_all(graphs.values())
    alone = list(nx.isolates(union)) if len(union) > _RING else []
    union.remove_nodes_from(alone)
    ring = len(union) <= _RING
    side = min(3.4 + 0.15 * len(union), 9.5 if len(libraries) == 1 else 5.5)
    figure, panels = library_panels(libraries, side + 1, side)
    places = _ring(list(union)) if ring else _spread(union)
    strengths = [s for each in graphs.values() for *_, s in each.edges(data="strength") if s > 0]
    scale = _WIDEST_EDGE / max(strengths, default=1) * min(1, (10 / max(len(union), 1)) ** 0.5)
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
    title += f"; {len(alone):,} without an edge not shown" if alone else ""
    figure.legend(handles=list(keys.values()), title=title, loc="outside lower center", ncols=4)
    return figure


def _ring(factors: list[str]) -> dict[str, np.ndarray]:
    angles = np.pi / 2 - np.linspace(0, 2 * np.pi, len(factors), endpoint=False)
    return dict(zip(factors, np.column_stack([np.cos(angles), np.sin(angles)]), strict=True))


def _spread(union: nx.Graph) -> dict[str, np.ndarray]:
    """Kamada–Kawai, with separate pieces a little further apart than the widest is long."""
    steps = dict(nx.all_pairs_shortest_path_length(union))
    far = 1 + max(max(row.values()) for row in steps.values()) ** 0.75
    distances = {
        a: {b: steps[a][b] ** 0.75 if b in steps[a] else far for b in union} for a in union
    }
    return nx.kamada_kawai_layout(union, distances, nx.spring_layout(union, weight=None, seed=0))
