"""Panels that several models draw."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from omiczoo.report.plotting import COLOURS

_MOST_DRAWS = 500


def draw_criterion(
    axes: Axes,
    curves: Mapping[str, pd.Series],
    chosen: tuple[float, float],
    xlabel: str,
    ylabel: str,
) -> None:
    """A criterion such as BIC against a model's size, with a star on the model chosen."""
    for name, curve in curves.items():
        axes.plot(curve, "o-", markersize=4, label=name)
    axes.plot(*chosen, "k*", markersize=13)
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.ticklabel_format(axis="y", useOffset=False, style="plain")
    if len(curves) > 1:
        axes.legend()


def draw_trace(axes: Axes, values: np.ndarray, ylabel: str, *, legend: bool = False) -> None:
    """One quantity's (chains, draws), thinned to what a figure can show."""
    chains, draws = values.shape
    kept = np.arange(0, draws, max(1, draws // _MOST_DRAWS))
    names = [f"Chain {chain}" for chain in range(chains)]
    axes.plot(
        kept, values[:, kept].T, linewidth=0.7, alpha=0.85, label=names if chains > 1 else names[0]
    )
    axes.set(xlabel="Draw", ylabel=ylabel)
    if values.dtype.kind in "iu":
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    if legend and chains <= len(COLOURS):
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=chains)
