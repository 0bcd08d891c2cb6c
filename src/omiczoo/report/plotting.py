"""The look that all plots share. Nothing here touches pyplot or its global settings."""

import io
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import matplotlib
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import NullFormatter, StrMethodFormatter

# Okabe and Ito's palette, which stays distinct under the common forms of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")
GREY = "#8C8C8C"
SEQUENTIAL = "viridis"
DIVERGING = "RdBu_r"

_STYLE: Any = {
    # Labels are users' text, in which $ is a dollar sign.
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "font.size": 9,
    "legend.frameon": False,
}


def style() -> AbstractContextManager[None]:
    return matplotlib.rc_context(_STYLE)


class _Figure(Figure):
    def draw(self, renderer: Any) -> None:
        # Tick labels are made as they are drawn, long after the plot function has returned.
        with style():
            super().draw(renderer)

    def _repr_png_(self) -> bytes:
        return to_png(self)


def new_figure(width: float, height: float) -> Figure:
    """An empty figure, sized in inches, that shows itself in a notebook."""
    return _Figure(figsize=(width, height), layout="constrained")


def to_png(figure: Figure, dpi: float = 110) -> bytes:
    buffer = io.BytesIO()
    # `savefig` would go through the whole figure twice, once for its layout alone.
    canvas, before = figure.canvas, figure.dpi
    try:
        figure.set_dpi(dpi)
        FigureCanvasAgg(figure).print_png(buffer, metadata={"Software": None})
    finally:
        figure.set_dpi(before)
        figure.set_canvas(canvas)
    return buffer.getvalue()


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def shorten(label: object, most: int = 28) -> str:
    text = str(label)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-(most // 2 - 1) :]}"


def label_ticks(axis: Axis, labels: Sequence[object], most: int = 40, **text: Any) -> None:
    """Name positions 0, 1, 2, ..., thinning the names once more than `most` would collide."""
    shown = range(0, len(labels), max(1, -(-len(labels) // most)))
    axis.set_ticks(list(shown), [shorten(labels[index]) for index in shown], **text)


def plain_log_ticks(axis: Axis) -> None:
    """Label a log axis 0.01, 0.1, 1: its usual labels need the maths parser, which is off."""
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(NullFormatter())
