"""The plots of an MBASIC fit. The first paragraph of each docstring is its caption."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from omiczoo.mbasic import tables
from omiczoo.mbasic.settings import MBASICSettings
from omiczoo.mbasic.storage import read_covariate, read_spec
from omiczoo.report.panels import draw_criterion
from omiczoo.report.plotting import (
    DIVERGING,
    GREY,
    SEQUENTIAL,
    colour,
    label_ticks,
    new_figure,
    shorten,
)
from omiczoo.results.labelled import Groups, evenly, labels
from omiczoo.validation.errors import InputError, listing

_HEATMAP_LOCI = 1500
_SCATTER_LOCI = 3000
_PANELS = 6
_MOST_PANELS = 32
_CHANGE = "log2 fold change"
_DIRECTIONS = ("Down", "Level", "Up")


def profiles(settings: MBASICSettings, groups: Groups, state: int | None = None) -> Figure:
    """Each cluster's probability of being in a state, in each condition.

    By default, the highest of two states, or each of several.
    """
    count = settings.states
    shown = [state] if state is not None else [2] if count == 2 else list(range(1, count + 1))
    frames = [tables.profiles_in_state(groups, state) for state in shown]
    sizes = tables.clusters(groups)["size"]
    clusters, conditions = frames[0].shape
    height = len(shown) * np.clip(0.17 * clusters + 0.4, 1.5, 9 / len(shown) ** 0.5)
    figure = new_figure(_width(conditions), height + 1.3)
    panels = figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
    for axes, table, state in zip(panels, frames, shown, strict=True):
        image = _heatmap(axes, table)
        names = [f"{cluster} ({sizes[cluster]:,})" for cluster in table.index]
        label_ticks(axes.yaxis, names, most=int(7 * height / len(shown)))
        axes.set(
            ylabel="Cluster (loci)",
            title=_DIRECTIONS[state - 1] if settings._by_pattern else f"State {state} of {count}",
        )
    _name_conditions(panels[-1], frames[0])
    figure.colorbar(image, ax=panels, label="Probability", aspect=8 + 3 * height)
    return figure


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
    return _by_cluster(groups, table, -np.nan_to_num(table.to_numpy()).mean(axis=1), what)


def changes(settings: MBASICSettings, groups: Groups) -> Figure:
    """Each locus's change from its own average, by cluster, the surest members first.

    Large sets are evenly thinned, and the colours stop at the largest hundredth of the changes.
    """
    table = tables.per_locus(groups["estimates"], "change")
    sample = np.abs(table.to_numpy()[evenly(len(table), _HEATMAP_LOCI)])
    limit = max(float(np.quantile(sample, 0.99)), np.log2(settings.fold_change))
    rank = -tables.assignments(groups["estimates"])["probability"].to_numpy()
    return _by_cluster(groups, table, rank, _CHANGE, cmap=DIVERGING, vmin=-limit, vmax=limit)


def patterns(settings: MBASICSettings, groups: Groups) -> Figure:
    """Each cluster's changes: the median, the middle half and the middle 90% of its loci.

    The dashed lines are the thresholds of up and down.
    """
    table = tables.per_locus(groups["estimates"], "change")
    cluster, names = tables.assignments(groups["estimates"])["cluster"], tables.class_names(groups)
    shown = sorted(cluster.unique(), key=lambda number: (number == 0, number))[:_MOST_PANELS]
    columns = min(len(shown), 3 if len(shown) <= 6 else 4)
    rows, x = -(-len(shown) // columns), np.arange(table.shape[1])
    figure = new_figure(2.6 * columns + 0.6, 1.9 * rows + 1.2)
    panels = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    for index, (axes, number) in enumerate(zip(panels, shown, strict=False)):
        members = table.to_numpy()[cluster == number]
        quantiles = np.quantile(
            members[evenly(len(members), 20_000)], [0.05, 0.25, 0.5, 0.75, 0.95], axis=0
        )
        shade = GREY if number in names else colour(0)
        for band in (0, 1):
            axes.fill_between(
                x, quantiles[band], quantiles[-1 - band], color=shade, alpha=0.2, linewidth=0
            )
        axes.plot(x, quantiles[2], "o-", color=shade, markersize=3)
        for side in (-1, 1):
            axes.axhline(
                side * np.log2(settings.fold_change), color=GREY, linestyle="--", linewidth=0.6
            )
        axes.set_title(f"{names.get(number, f'cluster {number}').capitalize()} ({len(members):,})")
        label_ticks(axes.xaxis, list(table.columns), most=16, rotation=90, fontsize=7)
        axes.tick_params(labelbottom=index // columns == rows - 1)
    for axes in panels[len(shown) :]:
        axes.remove()
    figure.supylabel(_CHANGE, fontsize=9)
    return figure


def distributions(settings: MBASICSettings, groups: Groups) -> Figure:
    """Where each state lies in each sample. A sample whose states lie close tells little."""
    draws, emission = groups["posterior"]["distribution"], read_spec(settings, groups).emission
    location = draws.values[:, :, 0].mean(axis=(0, 1))
    figure = new_figure(_width(0.7 * len(location)), 3.6)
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


def selection(settings: MBASICSettings, groups: Groups) -> Figure:
    """The criterion and the log-likelihood of each model tried. The star marks the one chosen."""
    table, criterion = tables.selection(groups["search"], settings.tie), settings.criterion
    table["tied"] = table.filter(like="tied_by_").sum(axis=1)
    chosen = table[table["chosen"]].iloc[0]
    phases = [("clusters", "Clusters", table[table["phase"] == 1] if "phase" in table else table)]
    if settings.tie:
        kept = table[table["clusters"] == chosen["clusters"]]
        phases.append(("tied", f"Tied clusters, of {chosen['clusters']}", kept))
    phases = [phase for phase in phases if len(phase[2]) > 1]
    figure = new_figure(8, 3 * len(phases))
    measures = {
        criterion: f"{criterion.upper()} (lower is better)",
        "log_likelihood": "Log-likelihood",
    }
    for row, (x, name, models) in zip(
        figure.subplots(len(phases), 2, squeeze=False), phases, strict=True
    ):
        for axes, (y, measure) in zip(row, measures.items(), strict=True):
            curve = models.set_index(x)[y]
            draw_criterion(axes, {measure: curve}, (chosen[x], chosen[y]), name, measure)
    return figure


def _by_cluster(
    groups: Groups, table: pd.DataFrame, rank: np.ndarray, what: str, **colours: Any
) -> Figure:
    cluster = tables.assignments(groups["estimates"])["cluster"].to_numpy()
    position = np.where(cluster == 0, cluster.max() + 1, cluster)
    order = np.lexsort((rank, position))
    order = order[evenly(len(order), _HEATMAP_LOCI)]
    names = tables.class_names(groups)
    figure = new_figure(_width(table.shape[1]), 7)
    axes = figure.subplots()
    image = _heatmap(axes, table.iloc[order], **colours)
    _, first, sizes = np.unique(position[order], return_index=True, return_counts=True)
    axes.hlines(
        first[1:] - 0.5, -0.5, table.shape[1] - 0.5, "black" if colours else "white", linewidth=0.7
    )
    # One name at most in each stretch that is tall enough for one.
    middle, named = first + sizes / 2 - 0.5, [0]
    for index in range(1, len(first)):
        if middle[index] - middle[named[-1]] > len(order) / 42:
            named.append(index)
    axes.set_yticks(middle[named], [names.get(x, str(x)) for x in cluster[order][first[named]]])
    axes.set_ylabel("Loci, by cluster")
    _name_conditions(axes, table)
    figure.colorbar(image, label=what, aspect=30)
    return figure


def _width(columns: float) -> float:
    return float(np.clip(2.5 + 0.16 * columns, 5.5, 12))


def _heatmap(axes: Axes, table: pd.DataFrame, **colours: Any) -> Any:
    axes.set_facecolor(GREY)
    axes.spines[:].set_visible(False)
    colours = colours or {"cmap": SEQUENTIAL, "vmin": 0, "vmax": 1}
    return axes.imshow(table, aspect="auto", interpolation="nearest", **colours)


def _name_conditions(axes: Axes, table: pd.DataFrame) -> None:
    label_ticks(axes.xaxis, list(table.columns), most=60, rotation=90, fontsize=8)
    axes.set_xlabel("Condition")


def _state_legend(figure: Figure, states: int) -> None:
    dots = [Line2D([], [], color=colour(s), marker="o", linestyle="") for s in range(states)]
    figure.legend(dots, [f"State {s + 1}" for s in range(states)], loc="outside right upper")
