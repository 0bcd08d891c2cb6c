"""The plots of a fit by value. The first paragraph of each docstring is its caption."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from omiczoo.mbasic import tables
from omiczoo.mbasic.plots import by_cluster, width_for
from omiczoo.mbasic.settings import MBASICSettings
from omiczoo.mbasic.storage import read_covariate, read_spec
from omiczoo.report.plotting import (
    GREY,
    colour,
    label_ticks,
    new_figure,
    shorten,
)
from omiczoo.results.labelled import Groups, evenly, labels
from omiczoo.validation.errors import InputError, listing

_SCATTER_LOCI = 3000

_PANELS = 6


def loci(
    settings: MBASICSettings, groups: Groups, state: int | None = None, signal: bool = False
) -> Figure:
    """Each locus's probability of the highest state, by cluster. Large sets are evenly thinned.

    `state` picks another state. `signal` shows the normalised signal, which owes nothing to the
    clusters.
    """
    estimates = groups["estimates"]
    table = (
        tables.per_locus(estimates, "signal")
        if signal
        else tables.in_state(estimates["state_probability"], state)
    )
    what = "Normalised signal" if signal else f"Probability of state {state or settings.states}"
    return by_cluster(
        groups, table, -np.nan_to_num(table.to_numpy()).mean(axis=1), what, {0: "singletons"}
    )


def distributions(settings: MBASICSettings, groups: Groups) -> Figure:
    """Where each state lies in each sample. A sample whose states lie close tells little."""
    draws, emission = groups["posterior"]["distribution"], read_spec(settings, groups).emission
    location = draws.values[:, :, 0].mean(axis=(0, 1))
    figure = new_figure(width_for(0.7 * len(location)), 3.6)
    axes, position = figure.subplots(), np.arange(len(location))
    axes.vlines(position, location[:, 0], location[:, -1], GREY, linewidth=0.7)
    for component, state in enumerate(emission.state_of):
        axes.plot(position, location[:, component], "o", color=colour(state), markersize=4)
    name = next(iter(emission.family.parameters)).capitalize()
    axes.set(
        xlabel="Sample", ylabel=f"{name} of log(1 + value)" if emission.family.logged else name
    )
    label_ticks(axes.xaxis, list(labels(draws, "sample")), most=60, rotation=90, fontsize=7)
    _state_legend(figure, emission.states)
    return figure


def against_covariate(
    settings: MBASICSettings, groups: Groups, samples: str | Sequence[str] | None = None
) -> Figure:
    """Samples against their controls or totals, with each locus coloured by its likeliest state.

    `samples` names those to show. By default there are six, spread over the sheet.
    """
    constants, covariate = groups["constant_data"], str(read_covariate(groups))
    names = labels(constants, "sample")
    spread = names[evenly(len(names), _PANELS)]
    shown = list(spread if samples is None else [samples] if isinstance(samples, str) else samples)
    if unknown := [name for name in shown if name not in names] or not shown:
        raise InputError(f"Cannot plot the samples {unknown}. Choose from {listing(names)}.")
    generator, total = np.random.default_rng(0), constants.sizes["locus"]
    chosen = generator.permutation(total)[:_SCATTER_LOCI]
    columns, rows = min(3, len(shown)), -(-len(shown) // 3)
    figure = new_figure(2.7 * columns + 1, 2.5 * rows + 0.3)
    palette = np.array([colour(state) for state in range(settings.states)])
    given, values = constants[covariate], groups["observed_data"]["values"]
    probability = groups["estimates"]["state_probability"]
    for index, name in enumerate(shown):
        x, y = (array.sel(sample=name).values[chosen].astype(float) for array in (given, values))
        condition = constants["sample_condition"].sel(sample=name).item()
        states = probability.sel(condition=condition).values[chosen]
        with np.errstate(all="ignore"):
            y = np.log1p(y) if covariate == "control" else y / x
        axes = figure.add_subplot(rows, columns, index + 1, title=shorten(name))
        # Counts coincide, so spread each over the width that it was rounded from.
        x = np.log1p(np.abs(x + generator.uniform(-0.3, 0.3, len(x)) * (x == np.round(x))))
        axes.scatter(x, y, 4, palette[states.argmax(axis=1)], alpha=0.5, linewidths=0)
        if covariate == "control":
            axes.axline((0, 0), slope=1, color=GREY, linestyle="--", linewidth=0.8)
    figure.supxlabel(f"log(1 + {covariate})", fontsize=9)
    figure.supylabel("log(1 + value)" if covariate == "control" else "Value / total", fontsize=9)
    _state_legend(figure, settings.states)
    return figure


def _state_legend(figure: Figure, states: int) -> None:
    dots = [Line2D([], [], color=colour(s), marker="o", linestyle="") for s in range(states)]
    figure.legend(dots, [f"State {s + 1}" for s in range(states)], loc="outside right upper")
