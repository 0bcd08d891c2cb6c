"""Log-linear models against glmnet and NumPyro, and on large tables."""

import json
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpyro.infer import NUTS, DiscreteHMCGibbs

import omiczoo as oz
from experiments.benchmark.harness import Bench, Figure, Skipped
from omiczoo.inference.loglinear.folds import split_into_folds
from omiczoo.inference.runtime import Run
from omiczoo.models.loglinear.full.program import program
from omiczoo.results.convergence import mixing

# Scaled to a mean of 1, counts give glmnet's Poisson objective the same λ as ours.
_GLMNET = """
paths <- commandArgs(TRUE)
design <- as.matrix(read.table(paths[1])); folds <- as.matrix(read.table(paths[2]))
orders <- scan(paths[3], quiet = TRUE); grid <- scan(paths[4], quiet = TRUE)
counts <- colSums(folds)
fit <- function(x, y) glmnet(x, y / mean(y), family = "poisson", lambda = grid, standardize = FALSE)
level <- function(order) {
  x <- design[, orders <= order]
  fit(x, counts)
  scores <- lapply(seq_len(nrow(folds)), function(fold) {
    eta <- predict(fit(x, counts - folds[fold, ]), x)
    score <- drop(folds[fold, ] %*% eta) / sum(folds[fold, ]) - log(colSums(exp(eta)))
    score[seq_along(grid)]
  })
  max(Reduce(`+`, scores) / nrow(folds), na.rm = TRUE)
}
seconds <- sapply(seq_len(as.integer(paths[5])), function(again) {
  system.time(best <<- sapply(seq_len(max(orders)), level))[["elapsed"]]
})
cat(median(seconds), sprintf("%.8f", max(best)), "\\n")
"""


def _table(bench: Bench, name: str) -> Any:
    """A public table, or in a quick run a small simulated one."""
    if bench.quick:
        return oz.simulate("loglinear", factors=3).data
    return oz.read_table(bench.shared(f"data/{name}/table.tsv"))


def _command(bench: Bench, table: Any, *flags: object) -> tuple[Any, dict[str, Any]]:
    path, out = bench.scratch / "table.tsv", bench.scratch / "out"
    table.cells.to_csv(path, sep="\t", index=False)
    process = bench.omiczoo("loglinear", path, "--out", out, "--force", *flags)
    return process, json.loads((out / "summary.json").read_text())


def accuracy(bench: Bench) -> Iterator[Figure]:
    for name in ("reinis", "rochdale")[: 1 if bench.quick else None]:
        reference = pd.read_csv(bench.shared(f"reference/{name}_l1_glmnet.tsv"), sep="\t")
        errors = []
        for penalty in (0.1, 0.03, 0.01):
            model = oz.LogLinear(method="l1", penalty=penalty)
            both = model.fit(bench.shared(f"data/{name}/table.tsv")).fitted.merge(reference)
            errors.append((both["probability"] - both[f"p_{penalty}"]).abs().max(skipna=False))
        yield Figure(
            f"{name}: largest difference from glmnet's probabilities", max(errors), "", 1e-6
        )


def glmnet(bench: Bench) -> Iterator[Figure]:
    """Level-ℓ1 on the same folds. The default path has fewer penalties, and stops early."""
    grid = np.logspace(0, -3, 100)
    for name, goal in (("reinis", 1), ("rochdale", 5))[: 1 if bench.quick else None]:
        table = _table(bench, name)
        ours = bench.time(partial(oz.LogLinear(penalty=grid).fit, table))
        default = bench.time(partial(oz.LogLinear().fit, table))
        terms, counts = ours.result._data.terms(ours.result.settings), ours.result._data.counts[0]
        inputs = {
            "design": np.transpose([terms.to_cells(unit) for unit in np.eye(len(terms))]),
            "folds": split_into_folds(counts, 10, Run().generator(2)),
            "orders": terms.orders,
            "grid": grid,
        }
        for stem, values in inputs.items():
            np.savetxt(bench.scratch / stem, values)
        files = [bench.scratch / stem for stem in inputs]
        seconds, score = bench.r("glmnet", _GLMNET, *files, 1 if bench.quick else 3)
        yield Figure(f"{name}: glmnet, every order on 100 penalties", seconds, "s")
        for what, timing in (("the default path", default), ("the same 100 penalties", ours)):
            gap, label = abs(score - timing.result.metrics["cv_score"]), f"{name}, {what}"
            yield Figure(f"{label}: time", timing.warm, "s")
            yield Figure(f"{label}: speed over glmnet", seconds / timing.warm, "×", goal, "higher")
            yield Figure(f"{label}: difference in the best held-out score", gap, "", 1e-3)
        yield Figure(f"{name}: compiling", ours.first - ours.warm, "s")


def nltcs(bench: Bench) -> Iterator[Figure]:
    if bench.quick:
        raise Skipped("has no quick version")
    process, summary = _command(bench, _table(bench, "nltcs"))
    note = f"10-fold cross-validation, which chose order {summary['order']}"
    yield Figure("nltcs: the default command", process.seconds, "s", 180, note="with compiling")
    yield Figure("nltcs: peak memory", process.gigabytes, "GB", 2)
    yield Figure("nltcs: score of a held-out person", summary["cv_score"], "", -6, "higher", note)
    yield Figure("nltcs: KKT residual", summary["kkt_residual"], "", 1e-8)


def samplers(bench: Bench) -> Iterator[Figure]:
    for method in ("ssvs", "hierarchical")[: 1 if bench.quick else None]:
        process, summary = _command(bench, _table(bench, "rochdale"), "--method", method)
        note = "the whole command, with compiling and the report"
        yield Figure(f"rochdale, {method}: time", process.seconds, "s", 30, note=note)
        yield Figure(f"rochdale, {method}: largest R-hat", summary["max_rhat"], "", 1.01)
        yield Figure(f"rochdale, {method}: smallest ESS", summary["min_ess"], "", 400, "higher")


def numpyro_gibbs(bench: Bench) -> Iterator[Figure]:
    """ssvs against DiscreteHMCGibbs on its NumPyro program: 4 chains, all cores, no compiling."""
    table = _table(bench, "reinis")
    ours = bench.time(lambda: oz.LogLinear(method="ssvs").fit(table), repeats=1)
    fit = ours.result
    warmup, draws = (20, 20) if bench.quick else (500, 2000)
    seconds, switches, coefficients = _discrete_gibbs(fit, warmup, draws)
    quantities = np.concatenate([coefficients, switches, switches.sum(-1, keepdims=True)], axis=-1)
    theirs = mixing({str(i): values for i, values in enumerate(np.moveaxis(quantities, -1, 0))})
    rates = fit.metrics["min_ess"] / ours.warm, theirs["ess"].min() / seconds
    gap = np.abs(switches.mean(axis=(0, 1)) - fit.terms["inclusion"])
    note = f"its largest R-hat is {theirs['rhat'].max():.2f}"
    yield Figure("reinis, ssvs: smallest ESS a second", rates[0], "/s", better="higher")
    yield Figure("reinis, DiscreteHMCGibbs: the same", rates[1], "/s", better="higher", note=note)
    yield Figure("reinis: ESS a second over NumPyro's", rates[0] / rates[1], "×", 20, "higher")
    yield Figure("reinis: mean difference in inclusion probabilities", gap.mean())


def _discrete_gibbs(fit: Any, warmup: int, draws: int) -> tuple[float, np.ndarray, np.ndarray]:
    arguments, run = fit.program_arguments(), Run()

    def chain(state: Any) -> Any:
        def step(state: Any, _: None) -> tuple[Any, Any]:
            state = kernel.sample(state, (), arguments)
            return state, (state.z["switch"], state.z["slab"])

        return jax.lax.scan(step, state, length=warmup + draws)[1]

    with run.scope():
        kernel = DiscreteHMCGibbs(NUTS(program), modified=True)
        starts = [kernel.init(jax.random.PRNGKey(i), warmup, None, (), arguments) for i in range(4)]
        compiled = jax.jit(chain).lower(starts[0]).compile()
        started = time.perf_counter()
        chains = run.map(lambda start: np.array(compiled(start))[:, warmup:], starts)
        seconds = time.perf_counter() - started
    switches, slabs = np.swapaxes(chains, 0, 1)
    return seconds, switches, switches * slabs


def growth(bench: Bench) -> Iterator[Figure]:
    """One ℓ1 fit of all pairs of factors, as the table grows sixteenfold."""
    model, seconds = oz.LogLinear(method="l1", max_order=2, penalty=0.01), []
    for factors in (3, 7) if bench.quick else (16, 20):
        table = oz.simulate("loglinear", factors=factors, order=2, observations=20_000).data
        seconds.append(bench.time(partial(model.fit, table), repeats=1).warm)
        yield Figure(f"ℓ1 on {2**factors:,} cells", seconds[-1], "s")
    yield Figure("time for 16 times the cells", seconds[1] / seconds[0], "×")


CASES = [accuracy, glmnet, nltcs, samplers, numpyro_gibbs, growth]
