"""MBASIC against k-means on real counts, and the checks that its claims must survive.

The parts are `patterns`, `fourfold`, `errors`, `shuffled`, `controls`, `thinned` and `million`.
"""

import json
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import omiczoo as oz
from experiments.benchmark.harness import Bench
from experiments.benchmark.mbasic import area_under_curve
from experiments.replicates import Options, replicate
from experiments.rivals.methods import k_means, z_scores
from experiments.rivals.scores import explained_share, locus_patterns, split_replicates

Row = dict[str, Any]

PATTERN = oz.MBASIC(family="negbin", cluster_by="pattern", clusters=4)
REAL = ("tamoxifen", "tcseq_atac", "marrow_atac")
WELL_COVERED = 50  # reads, on average over the samples

_LARGE_FIT = """
import json, sys, time, omiczoo as oz
simulation = oz.simulate("mbasic", family="negbin", **json.loads(sys.argv[1]))
started = time.process_time()
fit = simulation.model.fit(simulation.data)
seconds = time.process_time() - started
assert fit.converged
print(seconds, oz.adjusted_rand_index(fit.assignments["cluster"], simulation.truth["cluster"]))
"""


def run(options: Options) -> pd.DataFrame:
    parts: dict[str, tuple[int, Callable[[int], Iterator[Row]]]] = {
        "patterns": (3, partial(patterns, REAL)),
        "fourfold": (1, fourfold),
        "errors": (10, errors),
        "shuffled": (20, shuffled),
        "controls": (1, controls),
        "thinned": (1, thinned),
        "million": (1, partial(million, options.out)),
    }
    if options.quick:
        parts = {"patterns": (1, partial(patterns, ["simulated"]))}
    tables = []
    for name, (seeds, rows) in parts.items():
        if options.wants(name):
            folder, count = options.out / f"rivals_mbasic_{name}", options.count(seeds)
            table = replicate(folder, count, partial(_quietly, rows))
            table.to_csv(folder.with_suffix(".tsv"), sep="\t", index=False)
            values = table.groupby(["data", "method", "measure"], sort=False)["value"]
            tables.append(values.agg(["mean", "min", "max"]).reset_index().assign(part=name))
    return pd.concat(tables) if tables else pd.DataFrame()


def patterns(names: list[str] | tuple[str, ...], seed: int) -> Iterator[Row]:
    """Fit the odd replicates, and score the even ones. k-means gets as many groups as are used."""
    for name in names:
        models = {"pattern, 4": PATTERN}
        if name in REAL:
            models["pattern, BIC"] = replace(PATTERN, clusters=range(2, 11))
            models["value, 4"] = replace(PATTERN, cluster_by="value", states=2)
        counts, halves = _read(name).values, split_replicates(_sheet(name))
        seen, unseen = (locus_patterns(counts, half) for half in halves.values())
        for label, model in models.items():
            fit = model.fit(counts[halves["fitted"].index], samples=halves["fitted"], seed=seed)
            ours = fit.assignments["cluster"]
            rivals = {"k-means on z-scores": z_scores(seen), "k-means on patterns": seen}
            found = {key: k_means(points, ours.nunique(), seed) for key, points in rivals.items()}
            yield _row(name, label, "groups", ours.nunique())
            for measure, clusters in ({"MBASIC": ours} | found).items():
                yield _row(name, label, measure, explained_share(unseen, clusters))


def fourfold(seed: int) -> Iterator[Row]:
    """Of the well-covered loci that differ fourfold, the share whose states differ."""
    name = "h3k27ac_lcl"
    data, change = _read(name), locus_patterns(_read(name).values, _sheet(name))
    covered, span = data.values.mean(axis=1) >= WELL_COVERED, np.ptp(change.to_numpy(), axis=1)
    for label, model in {
        "pattern": PATTERN,
        "value": oz.MBASIC(family="negbin", clusters=4),
    }.items():
        differ = np.ptp(model.fit(data, seed=seed).calls.to_numpy(), axis=1) > 0
        yield _row(name, label, "fourfold: states differ", differ[covered & (span >= 2)].mean())
        steady = covered & (span < np.log2(1.5))
        yield _row(name, label, "under 1.5-fold: states differ", differ[steady].mean())


def errors(seed: int) -> Iterator[Row]:
    """The share of the calls of up and down that are wrong, against the share expected."""
    for count in (60, 8, 3):
        size: Row = {"loci": 3000, "conditions": 6, "mean_count": count}
        simulation = oz.simulate("mbasic", family="negbin", cluster_by="pattern", seed=seed, **size)
        fit, name = PATTERN.fit(simulation.data, seed=seed), f"simulated, {count} reads"
        calls, truth = fit.calls.to_numpy(), simulation.truth.drop(columns="cluster").to_numpy()
        yield _row(name, "pattern", "expected", fit.error_rates.to_numpy()[calls != 2].mean())
        yield _row(name, "pattern", "wrong", np.mean((calls != truth)[calls != 2]))


def shuffled(seed: int) -> Iterator[Row]:
    """Deal the samples' conditions out anew, so that replicates differ as much as conditions do."""
    for name in REAL:
        sheet = _sheet(name)[["condition"]]
        dealt = sheet.assign(condition=np.random.default_rng(seed).permutation(sheet["condition"]))
        cases = {"true labels": sheet} if seed == 0 else {}
        for label, given in (cases | {"shuffled labels": dealt}).items():
            fit = PATTERN.fit(_read(name).values, samples=given, seed=seed)
            called = (fit.calls != 2).to_numpy().any(axis=1).mean()
            yield _row(name, label, "loci called up or down", called)
            claimed = any("are called" in line for line in fit.findings())
            yield _row(name, label, "changes claimed", claimed)


def controls(seed: int) -> Iterator[Row]:
    """How well the states by value match the published peak calls."""
    name, data = "tamoxifen", _read("tamoxifen")
    called, control = (_table(name, stem)[data.values.columns] for stem in ("called", "control"))
    for family in ("lognormal", "negbin"):
        cases: Row = {"no control": None, "control": None}
        cases |= {"control, weight 1": 1} if family == "lognormal" else {}
        for label, weight in cases.items():
            given = data if label == "no control" else replace(data, control=control)
            fit = oz.MBASIC(family=family, clusters=6, control_weight=weight).fit(given, seed=seed)
            states = fit.states()[_sheet(name)["condition"][called.columns]]
            yield _row(name, f"{family}, {label}", "AUC", area_under_curve(states, called))


def thinned(seed: int) -> Iterator[Row]:
    """The share of states by value that differ between replicates, as reads are taken away."""
    name, generator = "h3k27ac_lcl", np.random.default_rng(seed)
    counts = _read(name).values.sample(3000, random_state=seed)
    for kept in (0.1, 0.01, 0.003):
        few = counts * 0 + generator.binomial(counts.astype(int), kept)
        data = f"{name}, {(few == 0).to_numpy().mean():.0%} zeros"
        for family in ("lognormal", "negbin"):
            model = oz.MBASIC(family=family, clusters=2, offset="none")
            fit = model.fit(few, samples=_sheet(name), seed=seed)
            yield _row(data, family, "states that differ", 1 - fit.replicates["agreement"].mean())


def million(scratch: Path, seed: int) -> Iterator[Row]:
    """Each kind of fit on its own simulator's 32 samples, in a new process with nothing cached."""
    for kind in ("pattern", "value"):
        size = {"loci": 1_000_000, "cluster_by": kind, "seed": seed}
        process = Bench(scratch, quick=False).python("-c", _LARGE_FIT, json.dumps(size))
        figures = *map(float, process.stdout.split()), process.gigabytes
        for pair in zip(("CPU seconds", "adjusted Rand index", "peak GB"), figures, strict=True):
            yield _row("a million loci", kind, *pair)


def _quietly(rows: Callable[[int], Iterator[Row]], seed: int) -> list[Row]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", oz.FitWarning)
        return list(rows(seed))


def _row(data: str, method: str, measure: str, value: Any) -> Row:
    return {"data": data, "method": method, "measure": measure, "value": float(value)}


def _table(name: str, stem: str) -> pd.DataFrame:
    if "OMICZOO_DATA" not in os.environ:
        raise SystemExit("This needs the public data sets. Set OMICZOO_DATA, or use --quick.")
    path = next((Path(os.environ["OMICZOO_DATA"]) / "data" / name).glob(f"{stem}.tsv*"))
    return pd.read_csv(path, sep="\t", index_col=0)


@cache
def _read(name: str) -> oz.Matrix:
    if name != "simulated":
        return oz.Matrix(_table(name, "counts"), _table(name, "samples"))
    return oz.simulate("mbasic", family="negbin", cluster_by="pattern", conditions=6).data


def _sheet(name: str) -> pd.DataFrame:
    sheet = _read(name).samples
    assert sheet is not None
    numbers = sheet.groupby("condition").cumcount() + 1
    return sheet if "replicate" in sheet else sheet.assign(replicate=numbers)
