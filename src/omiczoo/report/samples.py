"""The panel of sample checks, in the report of every matrix."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from omiczoo.report.plotting import GREY, colour, label_ticks, new_figure, shorten

_MARKERS = "os^Dv"
_MOST_CONDITIONS = 16
_MOST_NAMED = 12


def plot_samples(table: pd.DataFrame) -> Figure:
    """Each sample's depth or median, and its place on the first two principal components.

    Lines join replicates, which should lie together. A sample in doubt is ringed and named.
    """
    figure = new_figure(9.5, 3.8)
    bars, plane = figure.subplots(1, 2, width_ratios=(5, 4))
    codes, conditions = pd.factorize(table["condition"])
    replicated = 1 < len(conditions) < len(table)
    colours = [colour(code) if replicated else GREY for code in codes]
    logged = table["depth"].isna().all()
    heights = table["median" if logged else "depth"].to_numpy()
    bars.bar(range(len(table)), heights, color=colours)
    bars.set(ylabel="Median value" if logged else "Depth (sum of values)", xmargin=0.01)
    if not logged:
        bars.yaxis.set_major_formatter(EngFormatter(sep=""))
    label_ticks(bars.xaxis, [shorten(name, 18) for name in table.index], rotation=90, fontsize=7)
    for code, name in enumerate(conditions if replicated else [""]):
        points = (table[codes == code] if replicated else table)[["pc1", "pc2"]].to_numpy()
        shade, marker = colour(code) if replicated else GREY, _MARKERS[code // 8 % len(_MARKERS)]
        plane.plot(*points.T, marker, color=shade, markersize=5, label=shorten(name, 20))
        for point in points if replicated else ():
            plane.plot(*zip(point, points.mean(axis=0), strict=True), color=shade, linewidth=0.7)
    doubted = (table["problem"] != "").to_numpy()
    ring = {"s": 150, "facecolors": "none", "edgecolors": "black", "clip_on": False, "zorder": 3}
    plane.scatter(table["pc1"][doubted], table["pc2"][doubted], **ring)
    bars.scatter(doubted.nonzero()[0], heights[doubted], **ring)
    named = table if len(table) <= _MOST_NAMED and not replicated else table[doubted]
    for name, row in named.head(_MOST_NAMED).iterrows():
        left = row["pc1"] > table["pc1"].mean()
        plane.annotate(
            shorten(name, 18),
            (row["pc1"], row["pc2"]),
            (-8 if left else 8, 4),
            textcoords="offset points",
            ha="right" if left else "left",
            fontsize=7,
        )
    plane.set(xlabel="Principal component 1", ylabel="Principal component 2")
    plane.set_aspect("equal", "datalim")
    plane.margins(0.1)
    if replicated and len(conditions) <= _MOST_CONDITIONS:
        figure.legend(loc="outside right upper", fontsize=7)
    return figure
