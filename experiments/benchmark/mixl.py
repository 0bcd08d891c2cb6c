"""MIX_L against mclust, scikit-learn and gmmx."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import omiczoo as oz
from experiments.benchmark.harness import Bench, Figure, Skipped
from omiczoo.inference.mixl.problem import make_problem
from omiczoo.inference.mixl.value.kernel import ByValue
from omiczoo.inference.runtime import Run
from omiczoo.models.mixl.gaussians import Gaussians
from omiczoo.models.mixl.structure import Design

_PAPER = (2, 2, 1, 1, 1, 1, 1)  # K = 7 and M = 9
_FISSION = oz.MixL(level="strain", time="minute")

_MCLUST = """
arguments <- commandArgs(TRUE)
x <- as.matrix(read.delim(arguments[1], row.names = 1))
sizes <- as.integer(arguments[2]):as.integer(arguments[3])
models <- if (arguments[4] == "all") NULL else arguments[4]
seconds <- system.time(bic <- mclustBIC(x, G = sizes, modelNames = models, verbose = FALSE))[[3]]
cat(seconds, sprintf("%.6f", -apply(bic, 1, max, na.rm = TRUE)), "\\n")
"""


def _fission(bench: Bench) -> tuple[Path, Path]:
    folder = bench.shared("data/fission780")
    return folder / "expression.tsv", folder / "samples.tsv"


def _mclust(bench: Bench, sizes: range, models: str) -> tuple[float, np.ndarray]:
    """Its seconds, without starting R, and its best BIC at each size."""
    seconds, *bics = bench.r("mclust", _MCLUST, _fission(bench)[0], sizes[0], sizes[-1], models)
    return seconds, np.array(bics)


def _fit(model: oz.MixL, data: Any, seed: int = 0) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", oz.FitWarning)
        return model.fit(data, seed=seed, progress=False)


def likelihood(bench: Bench) -> Iterator[Figure]:
    """One level and full covariances, each size fitted on its own."""
    sizes, data = range(2, 4 if bench.quick else 16), oz.read_matrix(_fission(bench)[0])
    theirs = _mclust(bench, sizes, "VVV")[1]
    ours = [_fit(oz.MixL(clusters=size, covariance="full"), data).metrics["bic"] for size in sizes]
    # Both count the same parameters, so half the gap in BIC is the gap in log-likelihood.
    gains = (theirs - ours) / 2
    note = f"sizes {sizes[0]} to {sizes[-1]}: {', '.join(f'{gain:.3f}' for gain in gains)}"
    yield Figure("least gain in log-likelihood over mclust VVV", gains.min(), "", 0, "higher", note)


def search(bench: Bench) -> Iterator[Figure]:
    """The paper's whole search, and the default one, on fission780."""
    sizes, (expression, samples) = range(3, 5 if bench.quick else 16), _fission(bench)
    data, model = oz.read_matrix(expression, samples), replace(_FISSION, clusters=sizes)
    seconds, bics = _mclust(bench, sizes, "VVV")
    paper = bench.time(lambda: _fit(replace(model, covariance="full"), data))
    note = f"goal is mclust VVV; BIC {paper.result.metrics['bic']:.1f} against {bics.min():.1f}"
    yield Figure("the paper's search, once compiled", paper.warm, "s", seconds, note=note)

    seconds, bics = _mclust(bench, sizes, "all")
    command = bench.omiczoo(
        *("mixl", expression, "--samples", samples, "--level", "strain", "--time", "minute"),
        *("--clusters", f"{sizes[0]}:{sizes[-1]}", "--out", bench.scratch / "fit", "--quiet"),
    )
    note = "goal is mclust's 14 structures; ours includes imports, compiling and the report"
    yield Figure("the default command", command.seconds, "s", seconds, note=note)
    ours = [oz.load(bench.scratch / "fit").metrics["bic"]]
    ours += [_fit(model, data, seed).metrics["bic"] for seed in range(1, 1 if bench.quick else 10)]
    note = f"goal is mclust's best; {len(ours)} seeds, the best {min(ours):.1f}"
    yield Figure("worst BIC of the default search", max(ours), "", bics.min(), note=note)


def recovery(bench: Bench) -> Iterator[Figure]:
    """The default search, on 780 genes from a new random model with K = 7 and M = 9 each time."""
    found, agreement = [], []
    for seed in range(1 if bench.quick else 10):
        truth = oz.simulate("mixl", seed=seed, genes=780, subclusters=_PAPER, separation=4)
        model = replace(truth.model, clusters=9, starts=3) if bench.quick else _FISSION
        fit = _fit(model, truth.data, seed)
        found.append(_same_tree(fit, truth.truth))
        agreement.append(oz.adjusted_rand_index(fit.assignments["cluster"], truth.truth["cluster"]))
    note = f"of {len(found)}; non-zero coefficients are 4 residual standard deviations"
    yield Figure("data sets with the true tree", sum(found), "", 0.9 * len(found), "higher", note)
    yield Figure("mean adjusted Rand index", float(np.mean(agreement)), better="higher")


def _same_tree(fit: Any, truth: pd.DataFrame) -> bool:
    """Clusters match the true ones one to one, and are siblings exactly where those are."""
    match = pd.crosstab(fit.assignments["cluster"], truth["cluster"]).idxmax(axis=1)
    parents = truth.groupby("cluster")["parent"].first()
    if len(fit.tree) != len(parents) or sorted(match) != list(parents.index):
        return False
    return oz.adjusted_rand_index(fit.tree.iloc[:, 0].to_numpy(), parents[match].to_numpy()) == 1


def iterations(bench: Bench) -> Iterator[Figure]:
    """EM with 9 full components: 10 starts of 100 iterations, the same starts for every program."""
    starts, steps = (2, 5) if bench.quick else (10, 100)
    for genes, goal in ((780, 25),) if bench.quick else ((780, 25), (20_000, 15)):
        # Overlapping clusters, on which EM is slow to settle.
        simulated = oz.simulate("mixl", genes=genes, subclusters=_PAPER, separation=1.5)
        values = simulated.data.values.to_numpy()
        values = (values - values.mean(axis=0)) / np.sqrt(values.var(axis=0).mean())
        # gmmx takes only float32.
        peers = ("scikit-learn", _sklearn_em, "float64", goal), ("gmmx", _gmmx_em, "float32", 1)
        for name, peer, precision, least in peers:
            run, where = Run(precision=precision), f"at {genes:,} genes in {precision}"
            with run.scope():
                with threadpool_limits(1, "blas"):  # as in `fit`
                    mixtures, done, ours = _our_em(values, run, starts, steps)
                    timing = bench.time(ours, repeats=7)
                theirs = bench.time(peer(values.astype(precision), mixtures, steps), repeats=1)
            gap = np.max(np.abs(np.sort(theirs.result) - np.sort(timing.result)))
            if not gap < 5e-3:
                raise RuntimeError(f"{name} ends {gap:.2g} away in log-likelihood per gene")
            rate = done / timing.warm
            yield Figure(f"EM {where}", rate, "iterations/s", better="higher")
            note = f"log-likelihoods per gene agree within {gap:.0e}"
            ratio = rate / (starts * steps / theirs.warm)
            yield Figure(f"rate over {name}'s {where}", ratio, "x", least, "higher", note)


def _our_em(
    values: np.ndarray, run: Run, starts: int, steps: int
) -> tuple[list[Gaussians], int, Callable[[], list[float]]]:
    """Starts that need no shrinkage, which the peers lack; the iterations they take; and the call.

    Ours stops early where the log-likelihood moves by no more than its rounding error.
    """
    size, generator = values.shape[1], run.generator()
    problem = make_problem(
        values, Design(np.eye(size), np.zeros(size, int), np.ones(size, bool)), run, 9, ByValue()
    )
    covariances = np.tile(np.cov(values.T), (9, 1, 1))
    mixtures: list[Gaussians] = []
    done = 0

    def solve(chosen: list[Gaussians], limit: int) -> list[Any]:
        return problem.solve([problem.start(each, "full") for each in chosen], 0, limit)

    def ours() -> list[float]:
        return [fit.log_likelihood / len(values) for fit in solve(mixtures, steps + 1)]

    while len(mixtures) < starts:
        start = Gaussians(
            np.full(9, 1 / 9), generator.choice(values, 9, replace=False), covariances
        )
        (fit,) = solve([start], steps + 1)
        if not (fit.failed or fit.state.shrinkage.any()):
            mixtures.append(start)
            done += int(fit.iterations) - 1
    return mixtures, done, ours


def _peer(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise Skipped(f"needs {name}, from the 'benchmark' extra") from None


def _sklearn_em(values: np.ndarray, starts: list[Gaussians], steps: int) -> Callable[[], Any]:
    mixture = _peer("sklearn.mixture").GaussianMixture

    def one(start: Gaussians) -> float:
        model = mixture(
            len(start.weights),
            tol=0,
            reg_covar=0,
            max_iter=steps,
            init_params="random",
            weights_init=start.weights,
            means_init=start.means,
            precisions_init=np.linalg.inv(start.covariances),
        )
        with warnings.catch_warnings(action="ignore"):
            return model.fit(values).score(values)

    return lambda: [one(start) for start in starts]


def _gmmx_em(values: np.ndarray, starts: list[Gaussians], steps: int) -> Callable[[], Any]:
    gmmx = _peer("gmmx")
    fitter = gmmx.EMFitter(max_iter=steps, tol=0, reg_covar=0)

    def one(start: Gaussians) -> float:
        start = Gaussians(*(part.astype(values.dtype) for part in start))
        model = gmmx.GaussianMixtureModelJax.from_squeezed(
            means=start.means, covariances=start.covariances, weights=start.weights
        )
        return float(fitter.fit(x=values, gmm=model).gmm.score(values))

    return lambda: [one(start) for start in starts]


_GROWTH = """
import sys, time, dataclasses, omiczoo as oz
simulated = oz.simulate("mixl", genes=int(sys.argv[1]), subclusters=(2, 2, 1, 1, 1, 1, 1))
model = dataclasses.replace(simulated.model, clusters=9)
for _ in range(2):
    started = time.perf_counter()
    fit = model.fit(simulated.data)
    print(time.perf_counter() - started)
print(oz.adjusted_rand_index(fit.assignments["cluster"], simulated.truth["cluster"]))
"""


def growth(bench: Bench) -> Iterator[Figure]:
    """A whole fit with nine clusters: starts, split and merge, tree and zeros."""
    seconds = []
    for genes in (500,) if bench.quick else (20_000, 200_000):
        process = bench.python("-c", _GROWTH, genes)
        first, warm, agreement = map(float, process.stdout.split())
        seconds.append(warm)
        note = f"once compiled; adjusted Rand index {agreement:.3f}"
        yield Figure(f"a fit of {genes:,} genes", warm, "s", note=note)
        yield Figure(f"peak memory at {genes:,} genes", process.gigabytes, "GB", 2)
        if len(seconds) == 1:
            yield Figure("compiling, for one size", first - warm, "s")
    if not bench.quick:
        note = "linear is 10"
        yield Figure("time at ten times the genes", seconds[1] / seconds[0], "x", 12, note=note)


CASES = [likelihood, search, recovery, iterations, growth]
