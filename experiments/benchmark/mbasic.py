"""MBASIC's accuracy, speed and memory.

The authors' R package (0.99.0) is in no registry, so its figures are recorded baselines from a
machine of the same kind. So are the best possible errors, which come from classifying with
parameters that were estimated from the true labels.
"""

import json
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import mannwhitneyu

import omiczoo as oz
from experiments.benchmark.harness import Bench, Figure
from omiczoo.execution.resources import make_run
from omiczoo.inference.mbasic.value import moves
from omiczoo.inference.mbasic.value.kernel import Kernel
from omiczoo.inference.mbasic.value.local_search import iterate
from omiczoo.inference.mbasic.value.selection import place_for_em
from omiczoo.inference.mbasic.value.starts import start_emission


class Recorded(NamedTuple):
    states: int
    seconds: float
    rand_index: float
    error: float  # the percentage of states that are wrong
    least_error: float


AUTHORS = {
    "lognormal": Recorded(2, 150, 0.900, 0.81, 0.59),
    "negbin": Recorded(2, 155, 0.868, 8.6, 3.9),
    "binomial": Recorded(3, 178, 0.862, 6.7, 4.6),
}
# The size of the paper's ENCODE study: 166 samples in 60 conditions.
ENCODE: dict[str, Any] = {
    "loci": 10_290,
    "conditions": 60,
    "replicates": [3] * 46 + [2] * 14,
    "clusters": 24,
}
HARD: dict[str, Any] = {"singletons": 0.1, "separation": 2.0, "fidelity": 0.85}
TINY: dict[str, Any] = {"loci": 300, "conditions": 16, "replicates": 2, "clusters": 3}


def read_simulated(folder: Path) -> tuple[oz.Matrix, pd.DataFrame]:
    totals = next(folder.glob("totals.*"), None)
    data = oz.read_matrix(folder / "counts.tsv.gz", folder / "samples.tsv", totals=totals)
    return data, pd.read_csv(folder / "truth.tsv.gz", sep="\t", index_col=0)


def area_under_curve(scores: Any, called: Any) -> float:
    scores, called = np.ravel(scores), np.ravel(called) == 1
    return mannwhitneyu(scores[called], scores[~called]).statistic / called.sum() / (~called).sum()


def commands(bench: Bench) -> Iterator[Figure]:
    """The 20-cluster command on each of the authors' simulations, from a cold start."""
    for family, theirs in list(AUTHORS.items())[: 1 if bench.quick else None]:
        folder, out = bench.shared(f"data/mbasic_sim_{family}"), bench.scratch / family
        files = [folder / "counts.tsv.gz", "--samples", folder / "samples.tsv"]
        files += ["--totals", folder / "totals.tsv.gz"] * (family == "binomial")
        model = (
            "--family",
            family,
            "--states",
            theirs.states,
            "--clusters",
            2 if bench.quick else 20,
        )
        seconds = bench.omiczoo("mbasic", *files, *model, "--out", out).seconds
        fit, truth = oz.load(out), read_simulated(folder)[1]
        assert fit.converged
        index = oz.adjusted_rand_index(fit.assignments["cluster"], truth["cluster"])
        error = 100 * np.mean(fit.calls != truth.drop(columns="cluster"))
        note = "the authors' package, recorded: {}".format
        yield Figure(f"{family}: whole command", seconds, "s", 15, note=note(theirs.seconds))
        yield Figure(
            f"{family}: adjusted Rand index", index, "", 0.97, "higher", note(theirs.rand_index)
        )
        goal, best = 1.2 * theirs.least_error, f"; the best possible: {theirs.least_error}"
        yield Figure(f"{family}: states wrong", error, "%", goal, note=note(theirs.error) + best)


def choice(bench: Bench) -> Iterator[Figure]:
    """Whether BIC finds the 20 clusters of the authors' simulations."""
    for family, theirs in list(AUTHORS.items())[: 1 if bench.quick else None]:
        data, _ = read_simulated(bench.shared(f"data/mbasic_sim_{family}"))
        sizes = range(2, 4) if bench.quick else range(10, 31)
        fit, seconds = _timed(oz.MBASIC(family=family, states=theirs.states, clusters=sizes), data)
        chosen = fit.metrics["clusters"]
        yield Figure(f"{family}: BIC's miss of 20 clusters", abs(chosen - 20), "clusters", 0)
        yield Figure(f"{family}: search over 10 to 30", seconds, "s")


def peak_calls(bench: Bench) -> Iterator[Figure]:
    """How well the states of real ChIP-seq data agree with their published peak calls."""
    folder = bench.shared("data/tamoxifen")
    data = oz.read_matrix(
        folder / "counts.tsv", folder / "samples.tsv", control=folder / "control.tsv"
    )
    called = pd.read_csv(folder / "called.tsv", sep="\t", index_col=0)[data.values.columns]
    cases = [(family, control) for family in ("lognormal", "negbin") for control in (False, True)]
    for family, control in cases[: 1 if bench.quick else None]:
        given = data if control else replace(data, control=None)
        fit, _ = _timed(oz.MBASIC(family=family, clusters=6), given)
        area = area_under_curve(fit.states()[data.factor("condition")[called.columns]], called)
        what = f"tamoxifen, {family} {'with' if control else 'without'} controls: AUC"
        goal = 0.9 if (family, control) == cases[0] else None
        yield Figure(what, area, "", goal, "higher", "the authors' package, recorded: 0.83 to 0.85")


def iteration(bench: Bench) -> Iterator[Figure]:
    """One EM iteration at the ENCODE size. The first model is the paper's for that study."""
    size = TINY if bench.quick else ENCODE
    seconds, compiling = _iteration(bench, size, family="lognormal", control=True)
    note = "the authors' package, recorded: 6,300"
    yield Figure("lognormal with controls: iteration", 1e3 * seconds, "ms", 60, note=note)
    yield Figure("lognormal with controls: compiling", compiling, "s")
    if bench.quick:
        return
    larger = size | {"loci": 10 * size["loci"]}
    growth = _iteration(bench, larger, family="lognormal", control=True)[0] / seconds
    yield Figure("an iteration's growth at ten times the loci", growth, "times")
    for family, control in (("negbin", False), ("negbin", True), ("binomial", False)):
        seconds, _ = _iteration(bench, size, family=family, control=control)
        yield Figure(f"{family}{' with controls' * control}: iteration", 1e3 * seconds, "ms")


def selection(bench: Bench) -> Iterator[Figure]:
    """Selection over 2 to 30 clusters at the ENCODE size, on simulated data."""
    size = TINY if bench.quick else ENCODE
    simulation = oz.simulate("mbasic", control=True, **size, **HARD)
    model = oz.MBASIC(clusters=range(2, 4 if bench.quick else 31))
    fit, seconds = _timed(model, simulation.data)
    note = "the paper: 7,200 on 8 cores, for both phases"
    yield Figure("selection over 2 to 30 clusters", seconds, "s", 600, note=note)
    yield Figure("BIC's miss", abs(fit.metrics["clusters"] - size["clusters"]), "clusters", 0)


_LARGE_FIT = """
import json, sys, time, omiczoo as oz
simulation = oz.simulate("mbasic", **json.loads(sys.argv[1]))
started = time.perf_counter()
fit = simulation.model.fit(simulation.data)
assert fit.converged
index = oz.adjusted_rand_index(fit.assignments["cluster"], simulation.truth["cluster"])
print(time.perf_counter() - started, index)
"""


def memory(bench: Bench) -> Iterator[Figure]:
    """A whole process that simulates a million loci in ENCODE's 166 samples, and fits them."""
    size = TINY if bench.quick else ENCODE | {"loci": 1_000_000}
    process = bench.python("-c", _LARGE_FIT, json.dumps(size))
    seconds, index = map(float, process.stdout.split())
    yield Figure("a million loci in 60 conditions: peak memory", process.gigabytes, "GB", 6)
    yield Figure("a million loci in 60 conditions: fit", seconds, "s")
    yield Figure("a million loci in 60 conditions: adjusted Rand index", index, better="higher")


def _timed(model: oz.MBASIC, data: oz.Matrix) -> tuple[oz.MBASICFit, float]:
    started = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", oz.FitWarning)
        fit = model.fit(data)
    assert fit.converged
    return fit, time.perf_counter() - started


def _iteration(bench: Bench, size: dict[str, Any], **options: Any) -> tuple[float, float]:
    """Seconds for each of the first iterations from a random start, and for compiling."""
    simulation, run = oz.simulate("mbasic", **size, **HARD, **options), make_run()
    prepared, clusters = simulation.model.prepare(simulation.data, None), size["clusters"]
    kernel = Kernel(simulation.model._spec(prepared.covariate))
    start = start_emission(kernel.spec.emission, prepared.observations)
    profiles = run.generator().dirichlet([5, 5], (clusters, size["conditions"]))
    alone = np.full(kernel.spec.singleton_groups, 0.1)
    state = moves.arrange(start.parameters, profiles, np.ones(clusters), alone, clusters)
    with run.scope():
        data = place_for_em(kernel, prepared.observations, start, clusters, run)
        timing = bench.time(partial(iterate, kernel, data, run, [state], 0.0, 4))
    return timing.warm / timing.result.iterations, timing.first - timing.warm


CASES = [commands, choice, peak_calls, iteration, selection, memory]
