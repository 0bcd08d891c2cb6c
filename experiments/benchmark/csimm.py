"""CSIMM's goals. GIMM is in no registry, so its figures are recorded baselines."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import squareform

import omiczoo as oz
from experiments.benchmark.harness import Bench, Figure, Process
from omiczoo.models.csimm.design import Design
from omiczoo.models.csimm.value import simulate

GIMM_PRECISION = {1000: 0.46, 5000: 0.30, 20000: 0.18}
GIMM_SECONDS = 700  # for the 1,700 iterations that gave that precision
BRIEF: dict[str, Any] = {"chains": 2, "warmup": 4, "draws": 4, "thin": 4}


def _flags(settings: dict[str, int]) -> list[str]:
    return [f"--{name}={value}" for name, value in settings.items()]


def _command(bench: Bench, files: list[Path], name: str, *flags: object) -> tuple[Process, Any]:
    out = bench.scratch / name
    process = bench.omiczoo("csimm", files[0], "--samples", files[1], *flags, "--out", out)
    return process, oz.load(out)


def _fit(model: oz.CSIMM, data: oz.Matrix, seed: int = 0) -> oz.CSIMMFit:
    """A fit that is short on purpose, so that its warnings are no news."""
    with warnings.catch_warnings(action="ignore", category=oz.FitWarning):
        return model.fit(data, seed=seed)


def _scores(fit: oz.CSIMMFit) -> Iterator[tuple[str, pd.DataFrame]]:
    yield "similarity", fit.similarity()
    yield "global PPP", fit.ppp()
    local = sum(fit.ppp(context) for context in fit.contexts)
    yield "mean local PPP", local / len(fit.contexts)


def _rand_at_cut(score: pd.DataFrame, truth: pd.Series) -> float:
    tree = linkage(squareform(np.maximum(1 - score.to_numpy(), 0), checks=False), "average")
    found = fcluster(tree, truth.nunique(), "maxclust")
    return oz.adjusted_rand_index(found, truth[score.index].to_numpy())


def whole_genome(bench: Bench) -> Iterator[Figure]:
    """Two default runs on the paper's own data."""
    files = [bench.shared(f"data/primig_cho/{x}") for x in ("expression.tsv.gz", "samples.tsv")]
    sets = bench.shared("data/yeast_annotation/scer_goslim_bp.gmt")
    if bench.quick:  # yeast ids on the shape that `simulated` has, so that it compiles once
        data = oz.simulate("csimm", genes=60, conditions=4).data
        data = replace(data, values=data.values.set_axis(oz.read_matrix(*files).values.index[:60]))
        fits = [_fit(oz.CSIMM(context="context", **BRIEF), data, seed) for seed in (0, 1)]
    else:
        runs = [_command(bench, files, f"{n}", "--context=context", f"--seed={n}") for n in (0, 1)]
        fits = [fit for _, fit in runs]
        seconds = max(p.seconds for p, _ in runs)
        yield Figure("Default command", seconds, "s", 300, note=f"GIMM {GIMM_SECONDS}")
        yield Figure("Its peak memory", max(p.gigabytes for p, _ in runs), "GB", 3)
    for name in ("mean_global_clusters", "max_rhat", "min_ess"):
        yield Figure(name, fits[0].metrics[name])

    for (name, first), (_, second) in zip(*map(_scores, fits), strict=True):
        main = name == "similarity"
        both = [squareform(score.to_numpy(), checks=False) for score in (first, second)]
        correlation = np.corrcoef(*both)[0, 1]
        yield Figure(
            f"Two seeds' {name}: correlation", correlation, "", 0.9 if main else None, "higher"
        )
        curves = [oz.pair_roc(score, sets).curve for score in (first, second)]
        for top, gimm in GIMM_PRECISION.items():
            found = [np.interp(top, curve["top"], curve["precision"]) for curve in curves]
            what, note = f"Precision of the {name} at {top:,}", f"seeds: {np.round(found, 3)}"
            yield Figure(what, np.mean(found), "", gimm if main else None, "higher", note)


def galactose(bench: Bench) -> Iterator[Figure]:
    """Left out of a quick run, since replicates need a sweep compiled for them alone."""
    folder = bench.shared("data/galactose")
    files = [folder / "expression.tsv", folder / "samples.tsv"]
    classes = pd.read_csv(folder / "classes.tsv", sep="\t", index_col=0)["class"]
    if bench.quick:
        return
    for seed in range(5):
        flags = "--context=medium", "--condition=strain,medium", f"--seed={seed}"
        process, fit = _command(bench, files, f"out{seed}", *flags)
        rand = oz.adjusted_rand_index(fit.cut(4)["cluster"], classes)
        yield Figure(
            f"Seed {seed}: adjusted Rand index at four", rand, "", 0.96, "higher", "GIMM 0.968"
        )
        yield Figure(f"Seed {seed}: default command", process.seconds, "s", 120)
        yield Figure(f"Seed {seed}: max_rhat", fit.metrics["max_rhat"], "", 1.05)
        yield Figure(f"Seed {seed}: min_ess", fit.metrics["min_ess"], "", 100, "higher")


def variational(bench: Bench) -> Iterator[Figure]:
    """Whole commands with an empty compilation cache. `rivals` has their accuracy."""
    runs = [
        ("primig_cho", "expression", "value", GIMM_SECONDS / 30),
        ("staph", "expression", "pattern", 60),
        ("staph", "prepared", "pattern", None),
    ]
    for name, file, cluster_by, goal in () if bench.quick else runs:
        files = [bench.shared(f"data/{name}/{x}") for x in (f"{file}.tsv.gz", "samples.tsv")]
        flags = "--context=context", f"--cluster-by={cluster_by}"
        process, fit = _command(bench, files, name + file, *flags, "--method=variational")
        yield Figure(f"{name}, {file}: the command", process.seconds, "s", goal)
        warm = bench.time(partial(_fit, fit.settings, oz.read_matrix(*files), 1), repeats=1)
        yield Figure(f"{name}, {file}: the fit, once compiled", warm.warm, "s")
        first, second = fit.assignments["cluster"], warm.result.assignments["cluster"]
        yield Figure(
            f"{name}, {file}: two seeds' Rand index",
            oz.adjusted_rand_index(first, second),
            better="higher",
        )
        both = [squareform(x.similarity().to_numpy(), checks=False) for x in (fit, warm.result)]
        what = f"{name}, {file}: two seeds' similarities correlate"
        yield Figure(what, np.corrcoef(*both)[0, 1], "", 0.9, "higher")
        if goal is None:
            old = bench.release(
                "csimm", files[0], "--samples", files[1], *flags, "--out", bench.scratch / "old"
            )
            yield Figure(
                "The release's sampler over that command",
                old.seconds / process.seconds,
                "x",
                10,
                "higher",
            )


def compendium(bench: Bench) -> Iterator[Figure]:
    if bench.quick:
        return
    made = oz.simulate(
        "csimm",
        genes=20_000,
        clusters=60,
        local_clusters=8,
        contexts=50,
        conditions=20,
        cluster_by="pattern",
        noise=1.0,
    )
    made.save(folder := bench.scratch / "in")
    flags = "--context=context", "--cluster-by=pattern", "--method=variational"
    process, fit = _command(
        bench, [folder / "expression.tsv", folder / "samples.tsv"], "out", *flags
    )
    yield Figure("20,000 genes by 1,000 samples", process.seconds, "s", 600)
    yield Figure("Its peak memory", process.gigabytes, "GB", 4)
    yield Figure(
        "Its adjusted Rand index",
        oz.adjusted_rand_index(fit.assignments["cluster"], made.truth["cluster"]),
        better="higher",
    )


def twenty_thousand_genes(bench: Bench) -> Iterator[Figure]:
    """Memory does not depend on the sweeps, so these keep the default draws but thin less."""
    for genes in () if bench.quick else (2_000, 20_000):
        simulation = oz.simulate(
            "csimm", genes=genes, clusters=30, local_clusters=8, contexts=4, conditions=8
        )
        folder = bench.scratch / f"in{genes}"
        simulation.save(folder)
        files = [folder / "expression.tsv", folder / "samples.tsv"]
        flags = _flags({"warmup": 100, "thin": 1})
        process, fit = _command(bench, files, f"out{genes}", "--context=context", *flags)
        rand = oz.adjusted_rand_index(fit.assignments["cluster"], simulation.truth["cluster"])
        yield Figure(f"Peak memory, {genes:,} genes", process.gigabytes, "GB", 6)
        yield Figure(f"1,000 sweeps and all output, {genes:,} genes", process.seconds, "s")
        yield Figure(f"Adjusted Rand index, {genes:,} genes", rand, better="higher")


def simulated(bench: Bench) -> Iterator[Figure]:
    """Calibration on data from the model itself, and the pair scores on overlapping clusters."""
    model = oz.simulate("csimm").model
    model = replace(model, **BRIEF) if bench.quick else replace(model, chains=2, draws=75)
    template, sets = oz.simulate("csimm", genes=60, conditions=4).data, 2 if bench.quick else 30
    design, generator = Design(*np.indices((3, 4)).reshape(2, -1)), np.random.default_rng(0)
    fixed: dict[str, Any] = {
        "centre_precision": np.ones(3),
        "variance": np.ones(3),
        "degrees": np.full(3, 6.0),
        "global_concentration": np.array(3.0),
        "local_concentration": np.array(2.0),
    }
    pairs = []
    for seed in range(sets):
        hyper = simulate.draw_hyperparameters(generator, design)._replace(**fixed)
        truth = simulate.draw_parameters(generator, design, 60, hyper)
        values = template.values * 0 + simulate.draw_values(generator, design, truth)
        ppp = _fit(model, replace(template, values=values), seed).ppp().to_numpy()
        same = truth.global_labels[:, None] == truth.global_labels
        pairs.append(np.stack([ppp, same])[:, *np.triu_indices(60, 1)])
    ppp, same = np.hstack(pairs)
    bins = pd.DataFrame({"ppp": ppp, "same": same}).groupby(np.minimum(ppp * 5, 4).astype(int))
    for _, row in bins.mean().iterrows():
        yield Figure(f"Pairs truly together, at a mean PPP of {row['ppp']:.2f}", row["same"])

    rands = []
    for seed in range(sets // 2):
        simulation = oz.simulate("csimm", seed=seed, genes=60, conditions=4, noise=0.9)
        scores = dict(_scores(_fit(model, simulation.data)))
        scores["Pearson correlation"] = simulation.data.values.T.corr()
        rands.append({k: _rand_at_cut(x, simulation.truth["cluster"]) for k, x in scores.items()})
    for name, rand in pd.DataFrame(rands).mean().items():
        yield Figure(f"Adjusted Rand index of a tree on the {name}", rand, better="higher")


CASES = [variational, compendium, whole_genome, galactose, twenty_thousand_genes, simulated]
