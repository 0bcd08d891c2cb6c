"""Rank each true value among its posterior draws. An exact sampler gives uniform ranks."""

from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from experiments.replicates import Options, replicate
from omiczoo.core.zoo import PUBLISHED
from omiczoo.report.plotting import COLOURS, GREY, new_figure

REPLICATES = 200
DRAWS = 39
BINS = 8  # divides the DRAWS + 1 possible ranks

Trial = Callable[[int], dict[str, tuple[float, np.ndarray]]]


def run(options: Options) -> pd.DataFrame:
    """Each model's module lists its `SAMPLERS`: trials that return (truth, draws) by quantity."""
    out, count, parts = options.out, options.count(REPLICATES), []
    for model in filter(options.wants, PUBLISHED):
        for name, trial in import_module(f"experiments.calibration.{model}").SAMPLERS.items():
            found = replicate(out / f"{model}.{name}", count, partial(ranks, trial))
            parts.append(found.assign(sampler=f"{model} {name}"))
    table = pd.concat(parts)
    table.to_csv(out / "ranks.tsv", sep="\t", index=False)
    groups = table.groupby(["sampler", "quantity"], sort=False)["rank"]
    summary = groups.agg(replicates="size", p_value=uniformity).reset_index()
    summary.to_csv(out / "calibration.tsv", sep="\t", index=False)
    _plot(table).savefig(out / "calibration.png", dpi=100)
    return summary


def ranks(trial: Trial, seed: int) -> list[dict]:
    generator, rows = np.random.default_rng([seed, 1]), []
    for quantity, (truth, draws) in trial(seed).items():
        kept = np.asarray(draws)[np.linspace(0, len(draws) - 1, DRAWS).astype(int)]
        # Ties, which counts and point masses have, are broken at random.
        rank = np.sum(kept < truth) + generator.integers(np.sum(kept == truth) + 1)
        rows.append({"quantity": quantity, "rank": int(rank)})
    return rows


def uniformity(ranks: Sequence[int]) -> float:
    """The p-value of a chi-squared test on the binned ranks."""
    return float(stats.chisquare(_histogram(ranks)).pvalue)


def _histogram(ranks: Sequence[int]) -> np.ndarray:
    return np.bincount(np.asarray(ranks) * BINS // (DRAWS + 1), minlength=BINS)


def _plot(table: pd.DataFrame) -> Figure:
    samplers = table.groupby("sampler", sort=False)
    columns = samplers["quantity"].nunique().max()
    figure = new_figure(2.1 * columns, 1.6 * len(samplers) + 0.4)
    grid = figure.subplots(len(samplers), columns, squeeze=False, sharey=True)
    for row, (sampler, rows) in zip(grid, samplers, strict=True):
        quantities = list(rows.groupby("quantity", sort=False)["rank"])
        for axes, (quantity, found) in zip(row, quantities, strict=False):
            axes.axhspan(*stats.binom.interval(0.99, len(found), 1 / BINS), color=GREY, alpha=0.25)
            axes.stairs(
                _histogram(found), np.linspace(0, DRAWS + 1, BINS + 1), color=COLOURS[0], lw=2
            )
            axes.set_title(quantity)
        row[0].set_ylabel(f"{sampler}\nreplicates")
        for axes in row[len(quantities) :]:
            axes.set_axis_off()
    figure.supxlabel("Rank of the true value among the draws (grey: 99% of a bin, if uniform)")
    return figure
