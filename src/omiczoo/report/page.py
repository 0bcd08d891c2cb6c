"""Render results as one HTML page, or as a card in a notebook."""

import base64
import inspect
import json
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd

from omiczoo.report.charts import Chart, Drawing, Heatmap, Network, Profiles
from omiczoo.report.packing import Packed, pack, plotting_library, text_of
from omiczoo.results.record import Record

CARD_ROWS = 25
SMALL_TABLE_ROWS = 200
DATA_BYTES = 12_000_000  # which leaves the plotting library and the text room under 15 MB


class Section(NamedTuple):
    """One result. Tables with a column `id` or `cluster` also fill those panels."""

    title: str
    findings: Sequence[str]
    warnings: Sequence[str] = ()
    converged: bool = True
    summary: pd.DataFrame | None = None
    tables: Mapping[str, pd.DataFrame] = {}  # by the stem of their file
    charts: Mapping[str, Drawing | Callable[..., Any]] = {}  # a callable returns a figure
    diagnostics: Mapping[str, pd.DataFrame] = {}
    profiles: Profiles | None = None
    record: Record | None = None
    call: str = ""  # the Python that makes it again
    folder: str = ""  # of its files, beside the page


class _Grid(NamedTuple):
    columns: list[str]
    numeric: list[bool]
    rows: list[list[str]]
    total: int


class _Store:
    """The page's tables, each under a number, within one budget."""

    def __init__(self) -> None:
        self.packed: list[Packed] = []

    def add(self, table: pd.DataFrame, share: float = 1) -> int:
        left = DATA_BYTES - sum(len(each.text) for each in self.packed)
        self.packed.append(pack(table, int(share * left)))
        return len(self.packed) - 1


def page(
    title: str, sections: Sequence[Section], *, commands: Sequence[str] = (), methods: str = ""
) -> str:
    store = _Store()
    drawings = [
        [_drawing(name, chart, store) for name, chart in section.charts.items()]
        for section in sections
    ]
    profiles = next((each.profiles for each in sections if each.profiles is not None), None)
    genes = None
    if profiles is not None:
        values = profiles.values.set_axis(range(profiles.values.shape[1]), axis=1)
        genes = {
            "data": store.add(values.rename_axis("id").reset_index(), 0.4),
            "samples": store.add(profiles.samples.rename_axis("sample").reset_index()),
            "ylabel": profiles.ylabel,
        }
    # Every section's main table has its turn at the budget before any other.
    named = [
        (place, f"{section.folder}{stem}.tsv", table)
        for section in sections
        for place, (stem, table) in enumerate(section.tables.items())
    ]
    numbers = {
        file: store.add(_blanks_last(table), 0.7)
        for _, file, table in sorted(named, key=lambda each: each[0])
    }
    tables = [
        {"file": file, "data": numbers[file], "total": len(table), "columns": [*map(str, table)]}
        for _, file, table in named
    ]
    for section, own in zip(sections, drawings, strict=True):
        for each in own:
            if isinstance(each.get("data"), str):
                each["data"] = numbers[f"{section.folder}{each['data']}.tsv"]
    return _templates().get_template("page.html").render(
        title=title,
        sections=sections,
        drawings=drawings,
        warnings=list(dict.fromkeys(text for each in sections for text in each.warnings)),
        converged=all(each.converged for each in sections),
        index={"tables": tables, "genes": genes},
        packed=store.packed,
        library=plotting_library(),
        commands=commands,
        methods=methods,
    )  # fmt: skip


def _blanks_last(table: pd.DataFrame) -> pd.DataFrame:
    """Rows with no number, as of untested genes, are the first to go where room is short."""
    blank = table.select_dtypes("floating").isna().all(axis=1).to_numpy()
    return table.iloc[blank.argsort(kind="stable")]


def card(section: Section, headline: str) -> str:
    return _templates().get_template("card.html").render(headline=headline, section=section)


@cache
def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("omiczoo.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    templates.filters |= {"grid": _grid, "text": text_of, "setting": json.dumps}
    return templates


def _drawing(name: str, chart: Drawing | Callable[..., Any], store: _Store) -> dict[str, Any]:
    own: dict[str, Any]
    if isinstance(chart, Chart):
        fields = chart._asdict()
        table = fields.pop("table")
        own = {"kind": "chart", "data": table if isinstance(table, str) else store.add(table, 0.2)}
    elif isinstance(chart, Heatmap):
        values, fields = chart.values, chart._asdict()
        del fields["values"]
        own = {
            "kind": "heatmap",
            "data": store.add(values.set_axis(range(values.shape[1]), axis=1), 0.2),
            "rows": [*map(text_of, values.index)],
            "columns": [*map(text_of, values.columns)],
            "ylabel": values.index.name,
            "xlabel": values.columns.name,
        }
    elif isinstance(chart, Network):
        fields, nodes = {"caption": chart.caption}, chart.nodes.rename_axis("name").reset_index()
        own = {"kind": "network", "data": store.add(nodes), "edges": store.add(chart.edges)}
    else:
        fields, own = _picture(name, chart), {"kind": "picture"}
    return {"name": name} | fields | own


def _picture(name: str, draw: Callable[..., Any]) -> dict[str, Any]:
    """For a user's own model, whose plots are matplotlib's."""
    from omiczoo.report.plotting import style, to_png

    caption = (inspect.getdoc(getattr(draw, "func", draw)) or name).split("\n\n")[0]
    with style():
        figure = draw()
    # Sharp on a dense screen when small, and bounded in bytes when large.
    dpi = min(130, 1900 / np.sqrt(np.prod(figure.get_size_inches())))
    png = base64.b64encode(to_png(figure, dpi)).decode()
    return {"caption": " ".join(caption.split()), "png": png}


def _grid(table: pd.DataFrame, card: bool = False) -> _Grid:
    if any(name is not None for name in table.index.names):
        table = table.reset_index(allow_duplicates=True)
    shown = table.head(CARD_ROWS if card else SMALL_TABLE_ROWS).itertuples(index=False, name=None)
    numeric = [dtype.kind in "iuf" for dtype in table.dtypes]
    return _Grid([*map(str, table)], numeric, [[*map(text_of, row)] for row in shown], len(table))
