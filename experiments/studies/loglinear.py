"""Table 1 of Dahinden et al.: 17 methods on ten tables of 250, for each of many draws of β.

The paper's one β is unpublished, but its scores imply an entropy near 2.15 nats. Only one draw in
a hundred spreads over the cells so evenly, so the study is run on those (`even`) and on `any`.
"""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_softmax

import omiczoo as oz
from experiments.replicates import Options, replicate
from experiments.studies.common import contrast, dots, fit_quietly, summarise, write
from omiczoo.inference.loglinear.folds import split_into_folds
from omiczoo.inference.loglinear.full.path import Tracer
from omiczoo.inference.runtime import Run
from omiczoo.models.loglinear.full.design import Design, Terms
from omiczoo.report.plotting import new_figure

REPLICATES, TABLES = 20, 10
GENERATORS = ("CDE", "BCE", "BCD", "ACE", "ABC", "AD")
ENTROPIES = {"any": (0, np.inf), "even": (2.1, 2.2)}

_CELLS = pd.DataFrame(itertools.product((0, 1), repeat=5), columns=list("ABCDE"))
_TERMS = [term for order in range(1, 6) for term in itertools.combinations("ABCDE", order)]
_DESIGN = pd.DataFrame({":".join(t): (2 * _CELLS[list(t)] - 1).prod(axis=1) for t in _TERMS})
_PRESENT = np.array([any(set(term) <= set(whole) for whole in GENERATORS) for term in _TERMS])
_PARTS = np.array([[set(part) <= set(term) for part in _TERMS] for term in _TERMS])
_VARIANCES = {
    "bayes": (2, 1, 0.5),
    "ssvs": (None, 2, 1, 0.5),
    "hierarchical": (None, 2, 1, 0.5, 0.1, 0.01),
}
_PATHS = "l1", "level-l1", "relaxed", "relaxed-hierarchical", "l2"
METHODS = {name: oz.LogLinear(method=name) for name in _PATHS} | {
    f"{name}, {variance or 'inverse gamma'}": oz.LogLinear(
        method=name, slab_variance=variance, chains=2, warmup=100, draws=800
    )
    for name, variances in _VARIANCES.items()
    for variance in variances
}
_CONTRASTS = [
    ("level-l1", "l1"),
    ("relaxed", "l1"),
    ("relaxed (paper's way)", "l1"),
    ("relaxed-hierarchical", "l1"),
    ("level-l1", "hierarchical, inverse gamma"),
    ("level-l1", "hierarchical, inverse gamma (paper's way)"),
    ("bayes, 2", "bayes, 0.5"),
    ("hierarchical, inverse gamma", "ssvs, inverse gamma"),
]


def _estimates(name: str, fit: Any, counts: np.ndarray) -> Iterator[tuple[str, Any, Any]]:
    """The coefficients and terms that omiczoo reports, then the paper's where those differ."""
    terms = fit.terms.set_index("term").loc[_DESIGN.columns]
    yield name, terms["estimate"].to_numpy(), terms["selected"].to_numpy()
    if fit.settings.method in ("relaxed", "ssvs", "hierarchical"):
        theirs = _most_visited(fit) if fit._sampled else _relaxed_on_whole_table(counts, fit.seed)
        yield f"{name} (paper's way)", theirs, theirs != 0


def _most_visited(fit: Any) -> np.ndarray:
    """The mean within the model that was drawn most often. The earliest draw settles a tie."""
    draws = fit.groups["latent"]["coefficient"].sel(contrast=list(_DESIGN.columns))
    draws = draws.values.reshape(-1, len(_TERMS))
    model = pd.factorize((draws != 0) @ 2 ** np.arange(len(_TERMS)))[0]
    return draws[model == np.bincount(model).argmax()].mean(axis=0)


def _relaxed_on_whole_table(counts: np.ndarray, seed: int) -> np.ndarray:
    """Appendix C: terms are chosen before the folds are dealt, so held-out counts have a say."""
    run, terms = Run(seed), Terms(Design((2,) * 5), 5)
    folds, everything = split_into_folds(counts, 10, run.generator(2)), np.ones(len(terms), bool)
    tracer = Tracer(terms, False, counts, folds, np.ones(len(counts), bool), run)
    with run.scope():
        first = tracer.trace(everything, keep_supports=True)
        supports = np.unpackbits(np.asarray(first.supports)[:, 0], axis=1, count=len(terms)).astype(
            bool
        )
        steps = np.unique(supports, axis=0, return_index=True)[1]
        paths = [tracer.trace(supports[step], top=first.sizes[step]) for step in np.sort(steps)]
    return max(paths, key=lambda path: path.score).coefficients


def _with_intercept(coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    logs = log_softmax(coefficients @ _DESIGN.to_numpy().T, axis=-1)
    return np.concatenate([logs.mean(axis=-1, keepdims=True), coefficients], axis=-1), logs


def _share_right(selected: np.ndarray) -> float:
    """In percent. The paper counts the intercept, which is always right."""
    return 100 * np.mean(1 + np.sum(selected == _PRESENT, axis=1)) / (1 + len(_TERMS))


def _draw_truth(kind: str, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    low, high = ENTROPIES[kind]
    while True:
        truth, logs = _with_intercept(_PRESENT * generator.normal(size=len(_TERMS)))
        if low <= -np.exp(logs) @ logs <= high:
            return truth, logs


def _one(kind: str, methods: dict[str, oz.LogLinear], tables: int, seed: int) -> list[dict]:
    generator = np.random.default_rng([seed, list(ENTROPIES).index(kind)])
    truth, logs = _draw_truth(kind, generator)
    counts = generator.multinomial(250, np.exp(logs), tables)
    unseen, rows = generator.multinomial(4000, np.exp(logs)), []
    for name, model in methods.items():
        fits = [fit_quietly(model, _CELLS.assign(count=n), i) for i, n in enumerate(counts)]
        for estimates in zip(*map(partial(_estimates, name), fits, counts), strict=True):
            labels, coefficients, selected = zip(*estimates, strict=True)
            found, fitted = _with_intercept(np.array(coefficients))
            selects, chosen = model.method not in ("l2", "bayes"), np.array(selected)
            row = {
                "MSS": _share_right(chosen) if selects else np.nan,
                "MSS of the closure": _share_right(chosen @ _PARTS) if selects else np.nan,
                # Less the truth's own score, which varies far more with β than methods do.
                "excess NLS": np.mean((logs - fitted) @ unseen),
                "NLS": -np.mean(fitted @ unseen),
                "RMSE": np.sqrt(np.mean((found - truth) ** 2, axis=1)).mean(),
                "Var": found.std(axis=0, ddof=1).mean(),
                "converged": np.mean([fit.converged for fit in fits]),
            }
            rows.append({"beta": kind, "method": labels[0], **row})
    return rows


def run(options: Options) -> pd.DataFrame:
    few = {name: METHODS[name] for name in ("l1", "relaxed", "ssvs, inverse gamma")}
    methods, tables = (few, 2) if options.quick else (METHODS, TABLES)
    count = options.count(REPLICATES)
    rows = pd.concat(
        replicate(options.out / kind, count, partial(_one, kind, methods, tables))
        for kind in filter(options.wants, ENTROPIES)
    )
    summary, figure = summarise(rows, ["beta", "method"]), new_figure(13, 7)
    values = "MSS", "MSS of the closure", "excess NLS", "RMSE", "Var"
    for axes, value in zip(figure.subplots(1, 5, sharey=True), values, strict=True):
        dots(axes, summary, "method", value, "beta")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=2, title="β")
    summary = pd.concat([summary, contrast(rows, ["beta"], "method", _CONTRASTS)])
    write(options.out, "loglinear", rows, summary, figure)
    return summary
