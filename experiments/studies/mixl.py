"""Section 3.4 of Jörnsten and Keleş: single-level against multi-level fits.

The paper does not give its parameters. Ours have its sizes: 780 genes, design III, and 40 or 41
non-zero coefficients of 48. Each fit chooses the number of clusters, M, from 3 to 15.

Both fits then select almost without error, so each model also has a `faint` version. There a third
of the coefficients are near the limit of detection, and the fits are told M.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist

import omiczoo as oz
from experiments.replicates import Options, replicate
from experiments.studies.common import contrast, dots, fit_quietly, summarise, write
from omiczoo.report.plotting import new_figure

REPLICATES, GENES, SIZES = 100, 780, range(3, 16)
# Each cluster's parent, and how many coefficients are zero.
MODELS = {"Mod(1)": (np.arange(8), 8), "Mod(2)": (np.array([0, 1, 2, 2, 3, 3, 4, 5, 6]), 7)}

_SHEET = pd.DataFrame(
    [(line, day) for line in ("glia", "neuron") for day in "013"], columns=["line", "day"]
).pipe(lambda sheet: sheet.set_axis(sheet["line"] + ":" + sheet["day"]))
_DESIGN = np.block([[np.tri(3), np.zeros((3, 3))], [np.outer(np.ones(3), [1, 0, 0]), np.tri(3)]])
_FITS = {
    "single-level": oz.MixL(design=pd.DataFrame(_DESIGN, _SHEET.index), covariance="full"),
    "multi-level": oz.MixL(level="line", time="day", design="III", covariance="full"),
}


def _truth(name: str, faint: bool) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients of size 0.1 to 1.5, and Cholesky factors with residuals of about 0.3."""
    (parent, zeros), generator = MODELS[name], np.random.default_rng(0)
    nodes, leaves = parent.max() + 1, len(parent)
    first = second = np.zeros((nodes, 3))
    while pdist(first.cumsum(axis=1)).min() < 0.5:  # parents that coincide would be one
        values = generator.uniform(0.1, 1.5, 48) * generator.choice([-1, 1], 48)
        if faint:
            values[generator.choice(48, 16, replace=False)] = generator.choice([-0.08, 0.08], 16)
        values[generator.choice(48, zeros, replace=False)] = 0
        first, second = np.split(values.reshape(-1, 3), [nodes])
    roots = np.tril(generator.normal(0, 0.12, (leaves, 6, 6)), -1)
    roots += np.eye(6) * generator.lognormal(np.log(0.3), 0.2, (leaves, 6, 1))
    roots[:, :3] = roots[np.searchsorted(parent, parent), :3]
    return np.hstack([first[parent], second]), roots


def _one(name: str, faint: bool, told: bool, seed: int) -> list[dict]:
    (coefficients, roots), generator = _truth(name, faint), np.random.default_rng([1, seed])
    cluster = generator.integers(len(roots), size=GENES)
    noise = np.einsum("gij,gj->gi", roots[cluster], generator.normal(size=(GENES, 6)))
    values = pd.DataFrame(coefficients[cluster] @ _DESIGN.T + noise, columns=_SHEET.index)
    rows = []
    for kind, model in _FITS.items():
        model = replace(model, clusters=len(roots) if told else SIZES)
        models = (replace(model, sparse=sparse) for sparse in (False, True))
        dense, sparse = (fit_quietly(each, oz.Matrix(values, _SHEET), seed) for each in models)
        found = np.linalg.solve(_DESIGN, sparse.means[_SHEET.index].to_numpy().T).T
        match = ((coefficients[:, None] - found) ** 2).sum(axis=2).argmin(axis=1)
        row = {
            "selection errors": np.sum((np.abs(found[match]) > 1e-8) != (coefficients != 0)),
            "BIC before": dense.metrics["bic"],
            "BIC after": sparse.metrics["bic"],
            "selection lowered BIC": float(sparse.metrics["bic"] < dense.metrics["bic"]),
            "parameters after": sparse.metrics["parameters"],
            "right M": float(sparse.metrics["clusters"] == len(roots)),
            "parents": sparse.metrics["parents"],
            "converged": float(dense.converged and sparse.converged),
        }
        rows.append({"truth": name + ", faint" * faint, "fit": kind, **row})
    return rows


def run(options: Options) -> pd.DataFrame:
    count = options.count(REPLICATES)
    rows = pd.concat(
        replicate(
            options.out / (name + " faint" * faint),
            count,
            partial(_one, name, faint, faint or options.quick),
        )
        for faint in (False, True)
        for name in filter(options.wants, MODELS)
    )
    gain = contrast(rows, ["truth"], "fit", [("single-level", "multi-level")])
    summary = pd.concat([summarise(rows, ["truth", "fit"]), gain])

    figure = new_figure(9, 2.6)
    values = "selection errors", "BIC before", "BIC after"
    for axes, value in zip(figure.subplots(1, 3, sharey=True), values, strict=True):
        dots(axes, gain, "truth", value)
        axes.axvline(0, color="grey", lw=0.8)
    figure.suptitle("Single-level minus multi-level: above zero favours the multi-level fit")
    write(options.out, "mixl", rows, summary, figure)
    return summary
