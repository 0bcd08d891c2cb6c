"""Table 1 of Zuo et al.: its six studies, at its sizes.

Their details are in a supplement that we lack, so the strength of the signal, the generators of
studies 3 to 5 and the cluster sizes of study 6 are our own. iASeq and Cormotif themselves are not
run. Each is a mixture without singletons, so in their place stands that mixture, told the
generator's own densities and profiles. With a profile for the singletons too, it shows how much
the data allow.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import softmax

import omiczoo as oz
from experiments.replicates import Options, replicate
from experiments.studies.common import contrast, dots, fit_quietly, summarise, write
from omiczoo.core.simulation import Simulation
from omiczoo.report.plotting import new_figure

REPLICATES = 3
FAMILIES = ("lognormal", "negbin", "binomial")
METHODS = {
    "MBASIC": {},
    "MBASIC, free": {"singletons": "free"},
    "MBASIC0": {"singletons": "none"},
    "PE-MC": {"method": "pe-mc"},
    "PE-MC0": {"method": "pe-mc", "singletons": "none"},
    "SE-MC": {"method": "se-mc"},
    "SE-MC0": {"method": "se-mc", "singletons": "none"},
    "SE-HC": {"method": "se-hc"},
}
_USUAL = {"loci": 4000, "clusters": 20, "conditions": 30, "replicates": (1, 2, 3)}
_SIGNAL = {"separation": 2.0, "fidelity": 0.9}

Generated = tuple[Simulation, np.ndarray | None]  # and each cell's true likelihood in each state


class Setting(NamedTuple):
    study: int
    options: dict[str, Any]  # of the simulator, beyond the usual ones
    methods: tuple[str, ...] = ("MBASIC", "MBASIC0")

    @property
    def name(self) -> str:
        return " ".join(f"{key}={value}" for key, value in self.options.items())


def settings() -> Iterator[Setting]:
    for family, states, share in product(FAMILIES, (2, 3, 4), (0, 0.1, 0.4)):
        yield Setting(1, {"family": family, "states": states, "singletons": share}, (*METHODS,))
    for family, share in product(FAMILIES, (0.1, 0.4)):
        yield Setting(2, {"family": family, "singletons": share, "tied": 10}, ("MBASIC",))
    for (clusters, conditions), share in product(((10, 20), (20, 30)), (0, 0.1, 0.4)):
        size = {"clusters": clusters, "conditions": conditions}
        yield Setting(3, size | {"states": 3, "singletons": share})
    for clusters, conditions in ((4, 4), (5, 8), (5, 10)):
        size = {"loci": 10_000, "clusters": clusters, "conditions": conditions}
        yield Setting(4, size | {"singletons": 0, "fidelity": 0.999})
    for share in (0, 0.1, 0.4):
        yield Setting(5, {"clusters": 10, "conditions": 20, "singletons": share})
    for small, alone in ((20, 0), (100, 0), (20, 2000)):
        yield Setting(6, {"small": small, "alone": alone}, (*METHODS,)[:3])


def _like_iaseq(simulation: Simulation, generator: np.random.Generator) -> Generated:
    """Balanced shares are Beta(30, 30), and a biased one is uniform on its side of a half."""
    data, condition = simulation.data, simulation.data.factor("condition").to_numpy()
    state = simulation.truth[condition].to_numpy()
    biased = (generator.random(state.shape) + (state == 3)) / 2
    share = np.where(state == 2, generator.beta(30, 30, state.shape), biased)
    totals = generator.poisson(30, state.shape)
    counts = generator.binomial(totals, share)
    data = replace(data, values=data.values * 0 + counts, totals=data.values * 0 + totals)

    below, above = (
        stats.binom.logsf(counts, totals + 1, 0.5),
        stats.binom.logcdf(counts, totals + 1, 0.5),
    )
    flat = np.log(2 / (totals + 1))
    logs = np.stack([flat + below, stats.betabinom.logpmf(counts, totals, 30, 30), flat + above])
    pooled = logs @ (condition[:, None] == simulation.truth.columns[1:].to_numpy())
    model = replace(simulation.model, family="binomial")
    return Simulation(data, simulation.truth, model), np.exp(pooled)


def _like_cormotif(
    simulation: Simulation, generator: np.random.Generator, size: float
) -> Generated:
    """Each cell has its own variance and effect, and a t statistic between two groups of four."""
    changed = simulation.truth.drop(columns="cluster") == 2
    stretch = np.sqrt(1 + size**2 / (2 / 4))
    # A moderated t has the data's 6 degrees of freedom and the prior's 4.
    t = np.where(changed, stretch, 1) * generator.standard_t(10, changed.shape)
    # The paper first makes a state's cells alike. We take the normal scores of their p-values.
    scores = np.maximum(stats.norm.isf(2 * stats.t.sf(np.abs(t), 10)), -5)
    data = oz.Matrix(pd.DataFrame(np.expm1(scores + 6), changed.index, changed.columns))
    likelihood = np.stack([stats.t.pdf(t, 10), stats.t.pdf(t, 10, scale=stretch)])
    return Simulation(data, simulation.truth, replace(simulation.model, components=2)), likelihood


def _small_clusters(seed: int, small: int, alone: int) -> Simulation:
    """Two clusters of 2,000 loci, six of `small`, and `alone` singletons."""
    options = _USUAL | _SIGNAL | {"loci": 24_000, "clusters": 8, "singletons": 0.1}
    whole = oz.simulate("mbasic", seed=seed, **options)
    cluster, quota = whole.truth["cluster"], np.array([alone, 2000, 2000, *[small] * 6])
    kept = cluster.groupby(cluster).cumcount() < quota[cluster]
    data = replace(whole.data, values=whole.data.values[kept])
    return Simulation(data, whole.truth[kept], whole.model)


def _simulate(setting: Setting, seed: int) -> Generated:
    if setting.study == 6:
        return _small_clusters(seed, **setting.options), None
    simulation = oz.simulate("mbasic", seed=seed, **_USUAL | _SIGNAL | setting.options)
    generator = np.random.default_rng([seed, 1])
    if setting.study == 3:
        return _like_iaseq(simulation, generator)
    if setting.study in (4, 5):
        return _like_cormotif(simulation, generator, 2 if setting.study == 4 else 5)
    return simulation, None


def _told_the_truth(truth: pd.DataFrame, likelihood: np.ndarray) -> Iterator[tuple[str, Any, Any]]:
    """Clusters and states by Bayes' rule, with each true cluster's own frequencies of states."""
    cluster, states = truth["cluster"], truth.drop(columns="cluster")
    shares = [(states == state + 1).groupby(cluster).mean() for state in range(len(likelihood))]
    profiles, sizes = np.array(shares) + 1e-9, cluster.groupby(cluster).size()
    mixed = np.einsum("sik,sjk->ijk", likelihood, profiles)
    for method, kept in {"truth": sizes > 0, "truth, no singletons": sizes.index > 0}.items():
        weights = softmax(np.log(mixed).sum(axis=2) + np.where(kept, np.log(sizes), -np.inf), 1)
        posterior = likelihood * np.einsum("ijk,sjk->sik", weights[..., None] / mixed, profiles)
        yield method, sizes.index.to_numpy()[weights.argmax(axis=1)], 1 + posterior.argmax(axis=0)


def _scores(truth: pd.DataFrame, found: np.ndarray, calls: np.ndarray) -> dict[str, float]:
    cluster = truth["cluster"].to_numpy()
    return {
        "adjusted Rand index": oz.adjusted_rand_index(found, cluster),
        "the same, true members": oz.adjusted_rand_index(found[cluster > 0], cluster[cluster > 0]),
        "states wrong": np.mean(calls != truth.drop(columns="cluster").to_numpy()),
        "singletons": np.mean(found == 0),
    }


def _spurious(cluster: pd.Series, found: pd.Series) -> int:
    """The number of fitted clusters of which no true cluster makes up two thirds."""
    shares = pd.crosstab(found, cluster, normalize="index")
    shares = shares.drop(index=0, columns=0, errors="ignore")
    return int(np.sum(shares.max(axis=1) < 2 / 3))


def _one(setting: Setting, seed: int) -> list[dict]:
    (simulation, likelihood), rows = _simulate(setting, seed), {}
    truth, (clusters,) = simulation.truth, simulation.model.clusters
    reach = 0 if setting.study == 1 else 6 if setting.study == 6 else 3
    sizes = range(max(1, clusters - reach), clusters + min(reach, 3) + 1)
    for method in setting.methods:
        model = replace(simulation.model, clusters=sizes, **METHODS[method])
        fit = fit_quietly(model, simulation.data, seed)
        calls = fit.calls[truth.columns[1:]].to_numpy()
        rows[method] = _scores(truth, fit.assignments["cluster"].to_numpy(), calls) | {
            "clusters missed": clusters - fit.metrics["clusters"],
            "converged": float(fit.converged),
        }
        if setting.study == 6:
            rows[method]["spurious"] = _spurious(truth["cluster"], fit.assignments["cluster"])
        if model.tie:
            rows[method]["tied"] = np.sum(fit.summary()["tie"] == "factor")
    if likelihood is not None:
        for method, found, calls in _told_the_truth(truth, likelihood):
            rows[method] = _scores(truth, found, calls)
    labels = {"study": setting.study, "setting": setting.name}
    return [labels | {"method": method} | row for method, row in rows.items()]


def run(options: Options) -> pd.DataFrame:
    chosen = [setting for setting in settings() if options.wants(str(setting.study))]
    if options.quick:
        chosen = [Setting(3, {"loci": 600, "clusters": 4, "conditions": 12, "states": 3})]
    count = options.count(REPLICATES)
    rows = pd.concat(
        replicate(options.out / f"{each.study} {each.name}", count, partial(_one, each))
        for each in chosen
    )
    # Standard errors are over a study's settings as well as its replicates.
    summary, figure = summarise(rows, ["study", "method"]), new_figure(9, 6.5)
    shown = summary.assign(row="study " + summary["study"].astype(str) + ": " + summary["method"])
    values = "adjusted Rand index", "states wrong", "clusters missed"
    for axes, value in zip(figure.subplots(1, 3, sharey=True), values, strict=True):
        dots(axes, shown, "row", value)
    pairs = [("MBASIC", other) for other in rows["method"].unique() if other != "MBASIC"]
    if pairs:
        summary = pd.concat([summary, contrast(rows, ["study"], "method", pairs, ["setting"])])
    write(options.out, "mbasic", rows, summary, figure)
    return summary
