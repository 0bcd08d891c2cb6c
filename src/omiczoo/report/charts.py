"""What a fit asks the report to draw. These hold data alone: the browser does the drawing."""

from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

Scale = Literal["linear", "log", "minus_log"]


class Chart(NamedTuple):
    """Points, lines or bars from a tidy table. The fields from `x` to `label` name its columns.

    Attributes:
        table: the data, or the stem of one of the fit's tables, which the page then holds once.
        x: numbers, or categories in the order in which they first appear.
        colour: one colour, and one line or set of bars, for each value.
        panel: one small panel for each value. Those of "cluster" open the cluster when clicked.
            A column `members` gives its size.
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


def sample_charts(checks: pd.DataFrame) -> dict[str, Drawing]:
    """From the table of sample checks."""
    replicated = 1 < checks["condition"].nunique() < len(checks)
    table = checks.assign(name=(checks["sample"] + ": " + checks["problem"]).str.removesuffix(": "))
    colour = "condition" if replicated else None
    charts: dict[str, Drawing] = {
        "samples": Chart(
            "The samples on their first two principal components. Replicates should lie together.",
            table,
            "points",
            "pc1",
            "pc2",
            colour,
            label="name",
            xlabel="Principal component 1",
            ylabel="Principal component 2",
        )
    }
    heights = {
        "depth": "Each sample's depth: the sum of its values.",
        "factor": "Each sample's normalisation factor, which multiplies its depth.",
        "median": "Each sample's median value.",
    }
    usable = [name for name in heights if name in table and table[name].notna().any()]
    for name in [name for name in usable if name != "median"] or usable:
        charts[name] = Chart(heights[name], table, "bars", "sample", name, colour, xlabel="")
    return charts


def cluster_profiles(
    values: pd.DataFrame, clusters: pd.Series, columns: pd.DataFrame
) -> pd.DataFrame:
    """Each cluster's `median` and quartiles in each column, which `columns` describes."""
    rows = []
    for cluster, members in values.groupby(clusters.to_numpy()):
        lower, median, upper = (
            members.iloc[:: 1 + len(members) // 5000].quantile([0.25, 0.5, 0.75]).to_numpy()
        )
        own = {"cluster": cluster, "members": len(members), "median": median}
        rows.append(columns.assign(**own, lower=lower, upper=upper))
    rows.sort(key=lambda each: each["cluster"].iloc[0] == 0)
    return pd.concat(rows, ignore_index=True)


def criterion_chart(search: pd.DataFrame, name: str, colour: str | None = None) -> Chart:
    """The best value at each number of clusters, among the models of a `search`."""
    keys = [colour, "clusters"] if colour else ["clusters"]
    best, chosen = search.groupby(keys)[name].min().reset_index(), search[search["chosen"]].iloc[0]
    star = float(chosen["clusters"]), float(chosen[name])
    caption = (
        f"{name.upper()} by the number of clusters. Lower is better, and the star is the choice."
    )
    return Chart(
        caption,
        best,
        "lines",
        "clusters",
        name,
        colour,
        star=star if np.isfinite(star).all() else None,
        ylabel=name.upper(),
    )


def trace_chart(values: np.ndarray, ylabel: str) -> Chart:
    """One quantity's (chains, draws)."""
    table = pd.DataFrame(values.T).rename_axis(index="draw", columns="chain").add_prefix("Chain ")
    table = (
        table.iloc[:: 1 + len(table) // 500]
        .melt(ignore_index=False, var_name="chain")
        .reset_index()
    )
    caption = "Each chain's course. Chains that have mixed overlap, and show no trend."
    return Chart(caption, table, "lines", "draw", "value", "chain", ylabel=ylabel)


def small_multiples(column: str, count: int) -> dict[str, Any]:
    """The fields of a `Chart` for a panel of each value, or for a menu if they are many."""
    return {"panel" if count <= 24 else "choose": column}
