"""MIX_L on time courses: its clusters against regulons, and its claims against shuffled labels.

modules   clusters of `bsub_shift` and `tcell` against gene sets, beside the usual methods
stages    the search without each of its stages: BIC, agreement with the whole search, and time
seeds     how far two seeds agree, on all the time courses and on parts of them
real      how many clusters differ between the true levels, after `screen`
shuffles  how often any difference is claimed once the levels are shuffled within each time
power     simulated differences of known size, in one cluster of five
"""

import os
import time
import warnings
from dataclasses import replace
from functools import cache, partial
from itertools import combinations
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

import omiczoo as oz
from experiments.replicates import Options, replicate
from experiments.rivals.methods import METHODS, z_scores
from experiments.rivals.scores import module_scores, read_memberships
from experiments.studies.common import fit_quietly
from omiczoo.execution.resources import make_run
from omiczoo.inference.mixl.solver import Solver
from omiczoo.io.write import write_tsv
from omiczoo.mixl.differences import any_difference, gather_evidence
from omiczoo.mixl.permutation import ALPHA

MODELS = {
    "bsub_shift": oz.MixL(level="shift", time="minute"),
    "tcell": oz.MixL(level="treatment", time="hour", block="donor", shared_time=0),
    "fission": oz.MixL(level="strain", time="minute"),
}
COURSES = MODELS | {"potato_abiotic": oz.MixL(level="treatment", time="hour")}
# What takes each stage away: values of `Tuning`, and settings.
WITHOUT: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "nothing": ({}, {}),
    "further trees": ({"whitening": (1,)}, {}),
    "moves": ({"most_rounds": 0}, {}),
    "joins": ({"hopeless_join": -np.inf}, {}),
    "zeros": ({}, {"sparse": False}),
    "repeats": ({"repeats": 0}, {}),
}
SIMULATED = oz.MixL(level="strain", time="minute", clusters=range(4, 9), covariance="scaled")
EFFECTS = (0, 0.5, 1, 1.5, 2)  # in a gene's standard deviations between replicates
TOP, SEEDS, SHUFFLES, SIMULATIONS = 1000, 4, 100, 20


def _folder(name: str) -> Path:
    return Path(os.environ["OMICZOO_DATA"], "data", name)


@cache
def _read(name: str, stem: str) -> oz.Matrix:
    if name == "simulated":
        return _simulate(2, 0)[0]
    return oz.read_matrix(_folder(name) / f"{stem}.tsv.gz", _folder(name) / "samples.tsv")


def _model(name: str) -> oz.MixL:
    return MODELS.get(name, replace(SIMULATED, clusters=5, starts=3))


def _simulate(effect: float, seed: int) -> tuple[oz.Matrix, pd.Series]:
    """500 genes in five clusters and 1,500 flat ones, in 2 strains × 4 times × 3 replicates.

    The genes of a cluster share noise of half their own size. In the first cluster, the mutant is
    shifted at every time but the first.
    """
    generator, noise = np.random.default_rng(seed), 0.25
    cells = [(strain, str(minute)) for strain in ("wt", "mut") for minute in range(4)]
    sheet = pd.DataFrame(np.repeat(cells, 3, axis=0), columns=["strain", "minute"])
    sheet.index = pd.Index([f"s{number}" for number in range(24)], name="sample")
    minute, cluster = sheet["minute"].astype(int), np.repeat(np.arange(6), [1500] + [100] * 5)
    shapes = np.vstack([np.zeros(4), np.eye(4) * 2, [2, 1, -1, -2]])
    means = shapes[:, minute] + generator.normal(0, noise / 2, (6, 24))
    means[1] += effect * noise * ((sheet["strain"] == "mut") & (minute > 0))
    ids = pd.Index([f"g{number}" for number in range(len(cluster))], name="id")
    values = means[cluster] + generator.normal(0, noise, (len(cluster), 24))
    matrix = oz.Matrix(pd.DataFrame(values, ids, sheet.index), sheet, scale="log")
    return matrix, pd.Series(cluster, ids)


def _screen(model: oz.MixL, data: oz.Matrix, top: int = TOP) -> oz.Matrix:
    condition = [str(model.level), str(model.time)]
    with warnings.catch_warnings(action="ignore", category=oz.FitWarning):
        return oz.screen(data, condition=condition, block=model.block, top=top, centre=True).matrix


def _modules(name: str, cluster_by: str, seed: int) -> list[dict[str, Any]]:
    model, data = replace(_model(name), cluster_by=cluster_by), _read(name, "prepared")
    fit = fit_quietly(replace(model, permutations=0), data, seed)
    found = {f"MIX_L by {cluster_by}": fit.assignments["cluster"]}
    if cluster_by == "pattern":
        factors = [data.factor(str(column)) for column in (model.level, model.time)]
        means = data.values.T.groupby(factors).mean().T
        for method, cluster in METHODS.items():
            found[method] = cluster(z_scores(means), fit.metrics["clusters"], seed)
    if name == "simulated":
        sets = pd.get_dummies(_simulate(2, 0)[1]).drop(columns=0)
    else:
        sets = read_memberships(_folder(name) / "sets.gmt", data.values.index)
    return [
        {"data": name, "method": method, "clusters": labels.max(), "labels": labels.to_numpy()}
        | {"stability": fit.metrics["stability"] if method.startswith("MIX_L") else np.nan}
        | module_scores(labels, sets)
        for method, labels in found.items()
    ]


@cache
def _course(name: str) -> oz.Matrix:
    if name == "potato_abiotic":
        data = oz.read_matrix(_folder(name) / "expression.tsv", _folder(name) / "samples.tsv")
        return replace(data, values=data.values[data.values.notna().mean(axis=1) > 0.5])
    if name == "fission":
        return _screen(MODELS[name], _read(name, "expression"))
    return _read(name, "prepared")


def _stages(name: str, cluster_by: str, seed: int) -> list[dict[str, Any]]:
    """The first fit is not counted, since it compiles."""
    model = replace(COURSES[name], cluster_by=cluster_by, permutations=0)
    whole, rows = fit_quietly(model, _course(name), seed), []
    for stage, (values, settings) in WITHOUT.items():
        tuning, started = replace(model._form.kernel.tuning, **values), time.process_time()
        with patch("omiczoo.mixl.model.Solver", lambda p, _, most, t=tuning: Solver(p, t, most)):
            fit = fit_quietly(replace(model, **settings), _course(name), seed)
        labels = fit.assignments["cluster"], whole.assignments["cluster"]
        rows.append(
            {"data": name, "form": cluster_by, "without": stage}
            | {"bic_rise": fit.metrics["bic"] - whole.metrics["bic"]}
            | {"ari": oz.adjusted_rand_index(*labels), "cpu_seconds": time.process_time() - started}
        )
    return rows


def _seeds(name: str, cluster_by: str, seed: int) -> list[dict[str, Any]]:
    model, data = replace(COURSES[name], cluster_by=cluster_by, permutations=0), _course(name)
    sheet = pd.DataFrame(data.samples)
    fewer = sheet.index[sheet.groupby([model.level, model.time]).cumcount() < 2]
    parts = {
        "all": data,
        "half the genes": oz.Matrix(data.values.sample(frac=0.5, random_state=seed), sheet),
        "two replicates": oz.Matrix(data.values[fewer], sheet.loc[fewer]),
    }
    rows, whole = [], None
    for part, each in parts.items():
        fits = [fit_quietly(model, each, 2 * seed + more) for more in (0, 1)]
        first, second = (fit.assignments["cluster"] for fit in fits)
        whole = first if whole is None else whole
        rows.append(
            {"data": name, "form": cluster_by, "part": part, "clusters": first.max()}
            | {"seeds_ari": oz.adjusted_rand_index(first, second)}
            | {"ari_with_all": oz.adjusted_rand_index(first, whole[first.index])}
        )
    return rows


def _real(name: str, cluster_by: str, seed: int) -> list[dict[str, Any]]:
    model = replace(_model(name), cluster_by=cluster_by)
    fdr = fit_quietly(model, _screen(model, _read(name, "expression")), seed).differences["fdr"]
    counts = {"clusters": len(fdr), "differ": np.sum(fdr < ALPHA)}
    return [{"data": name, "method": f"MIX_L by {cluster_by}", **counts}]


def _shuffle(name: str, seed: int) -> list[dict[str, Any]]:
    """Shuffle within each time, and within each block if there are any. Then screen and fit."""
    model, data = _model(name), _read(name, "expression")
    sheet, generator = pd.DataFrame(data.samples).copy(), np.random.default_rng([1, seed])
    within = sheet.groupby([column for column in (model.time, model.block) if column])
    sheet[model.level] = within[model.level].transform(
        lambda x: generator.permutation(x.to_numpy())
    )
    model = replace(model, starts=3, level_order=data.factor(str(model.level)).iloc[0])
    screened = _screen(model, replace(data, samples=sheet))
    # No FDR is below this p-value, which does not depend on the fit. So most fits can be spared.
    with warnings.catch_warnings(action="ignore", category=oz.FitWarning):
        prepared = model.prepare(screened, None)
    used, run = prepared.samples[prepared.fitted], make_run(seed=seed)
    p = any_difference(
        gather_evidence(model, model._form, used, prepared.sheet, prepared.screened, run)
    ).min()
    claim = p < ALPHA and (fit_quietly(model, screened, seed).differences["fdr"] < ALPHA).any()
    return [{"data": name, "any_p_under_0.05": float(p < ALPHA), "claims": float(claim)}]


def _power(effect: float, seed: int) -> list[dict[str, Any]]:
    data, truth = _simulate(effect, seed)
    fit = fit_quietly(replace(SIMULATED, starts=3), _screen(SIMULATED, data, 500), seed)
    shifted = (truth == 1)[fit.assignments.index].groupby(fit.assignments["cluster"]).mean() > 0.5
    differs = (
        fit.differences.set_index("cluster")["fdr"][shifted.index.drop(0, errors="ignore")] < ALPHA
    )
    false = differs & ~shifted if effect else differs
    row = {"found": float((differs & shifted).any()), "claims": float(false.any())}
    return [{"effect": effect, **row, "false_share": false.sum() / max(differs.sum(), 1)}]


def _agreement(rows: pd.DataFrame) -> pd.Series:
    pairs = [oz.adjusted_rand_index(*pair) for pair in combinations(rows["labels"], 2)] or [np.nan]
    scores = rows[["pair_f1", "match_f1"]]
    summary = (
        rows[["clusters", "stability"]].mean(),
        scores.mean(),
        scores.min().add_prefix("least_"),
    )
    return pd.concat([*summary, pd.Series({"seeds_ari": np.mean(pairs), "least_ari": min(pairs)})])


def run(options: Options) -> pd.DataFrame:
    names = ["simulated"] if options.quick else list(MODELS)
    kinds = ["value"] if options.quick else ["pattern", "value"]
    seeds, tables = options.count(SEEDS), {}

    def gather(part: str, count: int, work: Any, *arguments: Any) -> pd.DataFrame:
        folder = options.out / "rivals_mixl" / "-".join(map(str, [part, *arguments]))
        return replicate(folder, count, partial(work, *arguments))

    if options.wants("modules"):
        rows = pd.concat(
            gather("modules", seeds if kind == "pattern" else min(seeds, 2), _modules, name, kind)
            for name in names[:2]
            for kind in kinds
        )
        tables["modules"] = (
            rows.groupby(["data", "method"], sort=False).apply(_agreement).reset_index()
        )
    for part, work in (("stages", _stages), ("seeds", _seeds)):
        if options.wants(part) and not options.quick:
            fits = (gather(part, 1, work, name, kind) for kind in kinds for name in COURSES)
            tables[part] = pd.concat(fits).drop(columns="replicate").rename(columns={"part": "of"})
    if options.wants("real"):
        parts = (gather("real", 1, _real, name, kind) for name in names for kind in kinds)
        tables["real"] = pd.concat(parts).drop(columns="replicate")
    if options.wants("shuffles"):
        rows = pd.concat(gather("shuffles", options.count(SHUFFLES), _shuffle, n) for n in names)
        tables["shuffles"] = _rates(rows, "data")
    if options.wants("power"):
        effects = EFFECTS[-1:] if options.quick else EFFECTS
        rows = pd.concat(gather("power", options.count(SIMULATIONS), _power, e) for e in effects)
        tables["power"] = _rates(rows, "effect")
    for part, table in tables.items():
        write_tsv(table, options.out / f"rivals_mixl_{part}.tsv")
    return pd.concat(tables, names=["part"]).reset_index("part")


def _rates(rows: pd.DataFrame, key: str) -> pd.DataFrame:
    groups = rows.drop(columns="replicate").groupby(key, sort=False)
    return groups.mean().assign(runs=groups.size()).reset_index()
