"""Render a fit as one HTML page, or as a card in a notebook."""

import base64
import gzip
import inspect
import json
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd

from omiczoo.results.record import Record

PAGE_ROWS = 25
SMALL_TABLE_ROWS = 200
TABLE_BYTES = 4_000_000  # compressed; leaves the plots room under 10 MB


class _Grid(NamedTuple):
    columns: list[str]
    numeric: list[bool]
    rows: list[list[str]]
    total: int


class _Picture(NamedTuple):
    caption: str
    png: str


class Content(NamedTuple):
    """What both the page and the card show."""

    title: str
    record: Record
    findings: list[str]
    summary: pd.DataFrame


def page(
    content: Content,
    tables: Mapping[str, pd.DataFrame],
    plots: Mapping[str, Callable[..., Any]],
    diagnostics: Mapping[str, pd.DataFrame],
    call: str,
) -> str:
    """The first of the `tables` can be searched. `call` is the Python that makes the fit again."""
    record, (stem, main) = content.record, next(iter(tables.items()))
    packed, kept = _pack(main)
    return _templates().get_template("page.html").render(
        title=content.title,
        fit=record,
        findings=content.findings,
        summary=_grid(content.summary, SMALL_TABLE_ROWS),
        pictures=[_picture(kind, draw) for kind, draw in plots.items()],
        main=_grid(main, PAGE_ROWS),
        main_file=f"{stem}.tsv",
        packed=packed,
        kept=kept,
        metrics={name: _text(value) for name, value in record.metrics.items()},
        diagnostics={name: _grid(table, SMALL_TABLE_ROWS) for name, table in diagnostics.items()},
        settings={name: json.dumps(value) for name, value in record.settings.items()},
        call=call,
        provenance=record.provenance,
    )  # fmt: skip


def card(content: Content, headline: str) -> str:
    return _templates().get_template("card.html").render(
        headline=headline,
        findings=content.findings,
        warnings=content.record.warnings,
        summary=_grid(content.summary, PAGE_ROWS),
    )  # fmt: skip


@cache
def _templates() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("omiczoo.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )


def _picture(kind: str, draw: Callable[..., Any]) -> _Picture:
    from omiczoo.report.plotting import style, to_png

    caption = (inspect.getdoc(getattr(draw, "func", draw)) or kind).split("\n\n")[0]
    with style():
        figure = draw()
    # Sharp on a dense screen when small, and bounded in bytes when large.
    dpi = min(130, 1900 / np.sqrt(np.prod(figure.get_size_inches())))
    return _Picture(" ".join(caption.split()), base64.b64encode(to_png(figure, dpi)).decode())


def _text(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float | np.floating):
        style = ".1f" if abs(float(value)) >= 1000 else ".4g"
        return "" if np.isnan(value) else format(value, style)
    return "" if value is None or value is pd.NA else str(value)


def _cells(table: pd.DataFrame) -> list[list[str]]:
    return [[_text(value) for value in row] for row in table.itertuples(index=False, name=None)]


def _grid(table: pd.DataFrame, most: int) -> _Grid:
    if any(name is not None for name in table.index.names):
        table = table.reset_index(allow_duplicates=True)
    numeric = [dtype.kind in "iuf" for dtype in table.dtypes]
    return _Grid(list(map(str, table.columns)), numeric, _cells(table.head(most)), len(table))


def _pack(table: pd.DataFrame) -> tuple[str, int]:
    """Compress as many rows as fit, for the page's script to search."""
    cells = _cells(table.head(TABLE_BYTES // table.shape[1]))
    while len(packed := gzip.compress(json.dumps(cells).encode(), 6, mtime=0)) > TABLE_BYTES:
        cells = cells[: int(0.95 * len(cells) * TABLE_BYTES / len(packed))]
    return base64.b64encode(packed).decode(), len(cells)
