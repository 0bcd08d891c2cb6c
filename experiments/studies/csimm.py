"""Figures S1, S2 and S5 of Liu et al.: finding co-expressed pairs, with and without contexts.

The simulation's design is in the main paper, which we lack. Ours has 100 genes in 5 clusters, and
3 contexts of 6 conditions, each of which has only 2 patterns.
"""

import os
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.cluster.hierarchy import cophenet, linkage
from scipy.spatial.distance import squareform

import omiczoo as oz
from experiments.replicates import Options, replicate
from experiments.studies.common import contrast, dots, fit_quietly, summarise, write
from omiczoo.report.plotting import colour, new_figure

REPLICATES, YEAST_REPLICATES = 30, 3
NOISES = (0.6, 1.0, 1.4, 1.8)
LEVELS = (0.01, 0.05, 0.1)

_MODEL = oz.CSIMM(context="context", chains=2, warmup=400, draws=100, thin=6)
_RATES = np.linspace(0, 0.5, 26)  # of false positives, at which the ROC curves are kept


def _scores(data: oz.Matrix, seed: int, quick: bool) -> dict[str, np.ndarray]:
    """Each method's score for every pair."""
    sheet = pd.DataFrame(data.samples).assign(context=np.roll(data.factor("context"), 2))
    shifted = replace(data, samples=sheet)
    mixtures = {"contexts": (_MODEL, data), "contexts, shifted by two": (_MODEL, shifted)}
    if not quick:
        mixtures["no contexts"] = replace(_MODEL, context=None), data
        mixtures["contexts, always annealed"] = replace(_MODEL, annealing="always"), data
    scores = {name: fit_quietly(*pair, seed).ppp().to_numpy() for name, pair in mixtures.items()}
    for name, sizes in {"finite mixture": range(1, 8), "finite mixture of 5": range(5, 6)}.items():
        finite = oz.MixL(clusters=sizes, covariance="diagonal")
        memberships = fit_quietly(finite, data.values, seed).probabilities.to_numpy()
        scores[name] = memberships @ memberships.T
    pairs = {name: squareform(score, checks=False) for name, score in scores.items()}
    return pairs | {"Euclidean linkage": -cophenet(linkage(data.values, "average"))}


def _simulated(quick: bool, seed: int) -> list[dict]:
    rows = []
    for noise in NOISES[: 1 if quick else None]:
        simulation = oz.simulate("csimm", seed=seed, genes=100, local_clusters=2, noise=noise)
        cluster, ids = simulation.truth["cluster"].to_numpy(), simulation.truth.index
        sets = simulation.truth.groupby("cluster").groups
        together = squareform(cluster[:, None] == cluster, checks=False)
        for method, score in _scores(simulation.data, seed, quick).items():
            roc, hits = (
                oz.pair_roc(pd.DataFrame(squareform(score), ids, ids), sets),
                score[together],
            )
            row = {"AUC": roc.auc}
            if score.min() >= 0:  # a probability, which can serve as a level of significance
                row |= {f"wrongly parted at {level}": np.mean(hits < level) for level in LEVELS}
                # What a calibrated probability does promise: among those pairs, few are true.
                row["true among those under 0.05"] = pd.Series(together[score < 0.05]).mean()
            rates = (np.r_[0, roc.curve[f"{kind}_positive_rate"]] for kind in ("false", "true"))
            found = np.interp(_RATES, *rates)
            curve = {f"found at {rate:.2f}": x for rate, x in zip(_RATES, found, strict=True)}
            rows.append({"noise": noise, "method": method, **row, **curve})
    return rows


def _yeast(folder: Path, seed: int) -> list[dict]:
    files = folder / "primig_cho/expression.tsv.gz", folder / "primig_cho/samples.tsv"
    whole, sets = oz.read_matrix(*files), folder / "yeast_annotation/scer_goslim_bp.gmt"
    sporulation, rows = whole.factor("context").str.startswith("sporulation"), []
    parts = {"both": slice(None), "sporulation": sporulation, "cell cycle": ~sporulation}
    for part, chosen in parts.items():
        sheet = pd.DataFrame(whole.samples).loc[chosen]
        data = oz.Matrix(whole.values[sheet.index], sheet)
        for method, context in (("contexts", "context"), ("no contexts", None)):
            fit = fit_quietly(replace(_MODEL, context=context, draws=50), data, seed)
            curve = oz.pair_roc(fit, sets).curve.set_index("top")["precision"]
            row = {f"precision at {top}": curve[top] for top in (1000, 5000, 20000)}
            rows.append({"data": part, "method": method, **row})
    return rows


def run(options: Options) -> pd.DataFrame:
    count, summaries = options.count(REPLICATES), []
    if options.wants("yeast") and not options.quick and "OMICZOO_DATA" not in os.environ:
        raise SystemExit("The yeast study needs OMICZOO_DATA. Set it, or use --only simulated.")
    if options.wants("simulated"):
        rows = replicate(options.out / "simulated", count, partial(_simulated, options.quick))
        summary = summarise(rows, ["noise", "method"])
        figure = _curves(summary)
        pairs = [("contexts", other) for other in rows["method"].unique()[1:]]
        summary = pd.concat([summary, contrast(rows, ["noise"], "method", pairs)])
        write(options.out, "csimm_simulated", rows, summary, figure)
        summaries.append(summary.loc[:, ~summary.columns.str.startswith("found at")])
    if options.wants("yeast") and not options.quick:
        yeast = partial(_yeast, Path(os.environ["OMICZOO_DATA"]) / "data")
        rows = replicate(options.out / "yeast", min(count, YEAST_REPLICATES), yeast)
        summary, figure = summarise(rows, ["data", "method"]), new_figure(5, 2.5)
        dots(figure.subplots(), summary, "data", "precision at 5000", "method")
        figure.legend(loc="outside upper center", ncols=2)
        write(options.out, "csimm_yeast", rows, summary, figure)
        summaries.append(summary)
    return pd.concat(summaries)


def _curves(summary: pd.DataFrame) -> Figure:
    noises, figure = summary.groupby("noise"), new_figure(11, 5.5)
    grid = figure.subplots(2, len(noises), squeeze=False, sharey="row")
    for (upper, lower), (noise, methods) in zip(grid.T, noises, strict=True):
        for index, (_, row) in enumerate(methods.iterrows()):
            found = [row[f"found at {rate:.2f}"] for rate in _RATES]
            upper.plot(_RATES, found, color=colour(index), label=row["method"])
            parted = [row[f"wrongly parted at {level}"] for level in LEVELS]
            lower.plot(LEVELS, parted, "o-", color=colour(index))
        upper.set(title=f"Noise {noise}", xlabel="False positive rate")
        lower.plot(LEVELS, LEVELS, "--", color="grey")
        lower.set(xlabel="Level of significance")
    grid[0, 0].set_ylabel("True positive rate")
    grid[1, 0].set_ylabel("True pairs with a lower PPP")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure
