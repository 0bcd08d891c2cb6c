"""What the report of a log-linear fit draws."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from omiczoo.loglinear.layout import is_cohort, oncoplot, place_factors
from omiczoo.loglinear.stratum import Stratum
from omiczoo.report.charts import Chart, Drawing, Heatmap, Network, trace_chart

_LIBRARIES, _ROWS = 6, 30
_LARGEST = 8.0  # log odds ratio: an infinite end is drawn here


def charts(libraries: Sequence[Stratum]) -> dict[str, Drawing]:
    nodes = pd.DataFrame.from_dict(place_factors(libraries), "index", columns=["x", "y"])
    drawn: dict[str, Drawing] = {}
    for library in libraries[:_LIBRARIES]:
        where = f"Where {library.tables.by} is {library.name!r}. " * bool(library.tables.by)
        for name, chart in _of_library(library, nodes).items():
            drawn[f"{name} {library.name}".strip()] = chart._replace(caption=where + chart.caption)
    return drawn


def _of_library(library: Stratum, nodes: pd.DataFrame) -> dict[str, Drawing]:
    edges, drawn = library.edges(), dict[str, Drawing]()
    edges["pair"] = edges["first"] + " and " + edges["second"]
    if len(edges):
        links = {
            "source": edges["first"],
            "target": edges["second"],
            "weight": edges["strength"],
            "kind": edges["relation"].replace("", "depend"),
            "text": edges["pair"] + edges["fdr"].map(", FDR {:.2g}".format),
        }
        caption = (
            "An edge joins two factors that depend on each other, given the rest, and its width "
            "shows how strongly. A missing edge is no proof of independence."
        )
        drawn["graph"] = Network(caption, nodes, pd.DataFrame(links))
    if is_cohort(library):
        table, names = oncoplot(library)
        caption = (
            "The most mutated genes in each tumour. Genes that exclude each other form a staircase."
        )
        drawn["oncoplot"] = Heatmap(caption, table, "", categories=names)
    if "lower" in edges and len(ratios := edges.dropna(subset="lower").head(_ROWS)):
        numbers = ratios[["log_odds_ratio", "lower", "upper"]].clip(-_LARGEST, _LARGEST)
        drawn["odds ratios"] = Chart(
            "The edges' log odds ratios, with 95% intervals. An infinite one is drawn at "
            f"±{_LARGEST:g}.",
            numbers.assign(pair=ratios["pair"]),
            "points",
            "log_odds_ratio",
            "pair",
            interval=("lower", "upper"),
            xlabel="log odds ratio",
            ylabel="",
        )
    terms = library.terms()
    terms = terms[terms["supported"] | (terms["order"] == 1)]
    terms = terms.iloc[np.sort(np.argsort(-terms["estimate"].abs().to_numpy())[:_ROWS])]
    drawn["coefficients"] = Chart(
        "The largest main effects and supported interactions. A term with several coefficients "
        "shows their norm.",
        terms,
        "points",
        "estimate",
        "term",
        interval=("lower", "upper") if "lower" in terms else None,
        ylabel="",
    )
    if library.settings._samples:
        drawn["trace"] = trace_chart(library.values("sample_stats", "lp"), library.density_name)
    return drawn
