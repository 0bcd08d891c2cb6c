"""What a fit asks the report to draw. These hold data alone: the browser does the drawing."""

from typing import Literal, NamedTuple

import pandas as pd

Scale = Literal["linear", "log", "minus_log"]


class Chart(NamedTuple):
    """Points, lines or bars from a tidy table. The fields from `x` to `label` name its columns.

    Attributes:
        table: the data, or the stem of one of the fit's tables, which the page then holds once.
        x: numbers, or categories in the order in which they first appear.
        colour: one colour, and one line or set of bars, for each value.
        panel: one small panel for each value. Those of "cluster" open the cluster when clicked.
        choose: a menu shows one value at a time.
        interval: the lower and upper ends of `y`, drawn as a band on lines and as bars otherwise.
        label: names each point. One called "id" opens the gene or locus when clicked.
        highlight: (column, limit). Points under the limit are coloured, and the others grey.
        star: the (x, y) of the model that was chosen.
    """

    caption: str
    table: pd.DataFrame | str
    mark: Literal["points", "lines", "bars"]
    x: str
    y: str
    colour: str | None = None
    panel: str | None = None
    choose: str | None = None
    interval: tuple[str, str] | None = None
    label: str | None = None
    highlight: tuple[str, float] | None = None
    star: tuple[float, float] | None = None
    xlabel: str | None = None
    ylabel: str | None = None
    xscale: Scale = "linear"
    yscale: Scale = "linear"


class Heatmap(NamedTuple):
    """A matrix with its labels. The names of its index and columns title the axes.

    Attributes:
        values: at most about 200,000 cells; a screen can show no more. Rows of an index named
            "cluster" or "id" open that cluster or gene when clicked.
        legend: what the colour measures.
        centre: the neutral value of a diverging scale. None gives a sequential one.
        categories: names for the values 0, 1, 2, ..., each of which gets a colour. 0 is pale.
    """

    caption: str
    values: pd.DataFrame
    legend: str
    centre: float | None = None
    categories: tuple[str, ...] = ()


class Network(NamedTuple):
    """A graph that is already laid out.

    Attributes:
        nodes: `x` and `y`, indexed by name.
        edges: `source`, `target`, `weight` (its size gives the width), `kind` (one colour for
            each, named in the legend) and `text` (shown under the pointer).
    """

    caption: str
    nodes: pd.DataFrame
    edges: pd.DataFrame


Drawing = Chart | Heatmap | Network


class Profiles(NamedTuple):
    """Each gene's or locus's own data, for the report's search.

    Attributes:
        values: rows by samples, indexed by id, on the scale that a reader should see.
        samples: indexed like the columns of `values`. `x` is a sample's time or condition, and
            `group`, if present, gives its colour, such as the level of a time course.
        ylabel: what the values are.
    """

    values: pd.DataFrame
    samples: pd.DataFrame
    ylabel: str
