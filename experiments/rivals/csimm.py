"""CSIMM against the usual ways to cluster a compendium, and whether its chains converge.

Each row is one method on one data set. Beside a fit stand its pair score computed from the raw
data with no sampler, and the fit without contexts. Every fit has the default settings.
"""

import os
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import omiczoo as oz
from experiments.replicates import Options, replicate
from experiments.rivals import methods
from experiments.rivals.scores import SMALLEST_SET, module_scores, pair_precision, read_memberships
from experiments.studies.common import fit_quietly
from omiczoo.csimm import pairs
from omiczoo.csimm.pattern.profiles import stored_patterns
from omiczoo.csimm.value.draws import damped
from omiczoo.models.csimm.value.profiles import summarise

SEEDS = 2
_LARGEST_PROCESS = 200  # genes, as in the recorded run of GIMM
_CONTEXTS: dict[str, dict[str, Any]] = {
    "sheet": {"context": "context"},
    "none": {},
    "learned": {"learn_contexts": True},
}
# The name of each part, and its data set, `cluster_by` and contexts.
_PARTS = {
    "staph": ("staph", "pattern", "sheet"),
    "staph-none": ("staph", "pattern", "none"),
    "gasch": ("gasch", "pattern", "sheet"),
    "gasch-none": ("gasch", "pattern", "none"),
    "gasch-learned": ("gasch", "pattern", "learned"),
    "primig_cho": ("primig_cho", "value", "sheet"),
    "primig_cho-none": ("primig_cho", "value", "none"),
}


def _read(name: str) -> tuple[oz.Matrix, pd.DataFrame]:
    """A data set, and which of its genes each known set holds."""
    if name == "simulated":
        simulation = oz.simulate("csimm", cluster_by="pattern")
        return simulation.data, pd.get_dummies(simulation.truth["cluster"])
    folder, file = (
        _folder(name.removesuffix("-all")),
        "expression" if "-all" in name else "prepared",
    )
    if name != "primig_cho":
        data = oz.read_matrix(folder / f"{file}.tsv.gz", folder / "samples.tsv")
        return data, read_memberships(folder / "sets.gmt", data.values.index)
    data = oz.read_matrix(folder / "expression.tsv.gz", folder / "samples.tsv")
    sets = read_memberships(_folder("yeast_annotation") / "scer_goslim_bp.gmt", data.values.index)
    return data, sets.loc[:, sets.sum().between(SMALLEST_SET, _LARGEST_PROCESS)]


def _folder(name: str) -> Path:
    return Path(os.environ["OMICZOO_DATA"]) / "data" / name


def _timed(model: oz.CSIMM, data: oz.Matrix, seed: int) -> tuple[oz.CSIMMFit, dict[str, Any]]:
    started = time.process_time()
    fit = fit_quietly(model, data, seed)
    row = {name: fit.metrics.get(name) for name in ("clusters", "max_rhat", "min_ess")}
    return fit, row | {"converged": fit.converged, "cpu_seconds": time.process_time() - started}


def _without_sampler(fit: oz.CSIMMFit) -> pd.DataFrame:
    """The fit's pair score, with each gene's own profile in place of its clusters'."""
    if fit.form == "pattern":
        profiles = np.asarray(stored_patterns(fit.groups).values)
        scores = profiles @ profiles.T / np.outer(*[np.linalg.norm(profiles, axis=1)] * 2)
    else:
        layout = fit._draws.layout
        summary = summarise(layout.standardise(fit._draws.values), layout.design, 0)
        means = damped(np.asarray(summary.means))
        polar = pairs.to_polar(means.reshape(len(means), -1))
        scores = pairs.concordance(polar, polar)
    return pd.DataFrame(scores, fit._ids, fit._ids)


def _compared(name: str, model: oz.CSIMM, label: str, keep: Path, seed: int) -> list[dict]:
    data, sets = _read(name)
    fit, row = _timed(model, data, seed)
    fit.save(keep / f"fit{seed}", force=True)
    row |= module_scores(fit.assignments["cluster"], sets) | pair_precision(fit.similarity(), sets)
    rows = [
        {"method": f"CSIMM by {model.cluster_by}, {model.method}, contexts: {label}", **row},
        {
            "method": f"its score with no sampler, contexts: {label}",
            **pair_precision(_without_sampler(fit), sets),
        },
    ]
    if label == "sheet":
        rows.append({"method": "Pearson", **pair_precision(methods.pearson(data.values), sets)})
    if label == "sheet" and name != "primig_cho":
        scaled, count = methods.z_scores(data.values), max(2, fit.metrics["clusters"])
        for rival, method in methods.METHODS.items():
            found = method(scaled, count, seed)
            rows.append({"method": rival, "clusters": found.max(), **module_scores(found, sets)})
    return [{"data": name, **row} for row in rows]


def _galactose(seed: int) -> list[dict]:
    folder = _folder("galactose")
    data = oz.read_matrix(folder / "expression.tsv", folder / "samples.tsv")
    fit, row = _timed(oz.CSIMM(context="medium", condition=("strain", "medium")), data, 44 + seed)
    classes = pd.read_csv(folder / "classes.tsv", sep="\t", index_col=0)["class"]
    row["rand_at_four"] = oz.adjusted_rand_index(fit.cut(4)["cluster"], classes)
    return [{"data": "galactose", "method": "CSIMM by value, contexts: sheet", **row}]


def run(options: Options) -> pd.DataFrame:
    folder, count, tables = options.out / "csimm", options.count(SEEDS), []
    if options.quick:
        model = oz.CSIMM(
            context="context", cluster_by="pattern", chains=1, warmup=20, draws=4, thin=1
        )
        jobs = {"simulated": partial(_compared, "simulated", model, "sheet", folder / "simulated")}
    elif "OMICZOO_DATA" not in os.environ:
        raise SystemExit("The comparison needs OMICZOO_DATA. Set it, or use --quick.")
    else:
        jobs = {"galactose": partial(_galactose)}
        for part, (name, cluster_by, label) in _PARTS.items():
            model = oz.CSIMM(cluster_by=cluster_by, **_CONTEXTS[label])
            jobs[part] = partial(_compared, name, model, label, folder / part)
        for name in ("staph", "gasch", "staph-all", "primig_cho"):
            cluster_by, part = "value" if name == "primig_cho" else "pattern", f"{name}-variational"
            model = oz.CSIMM(cluster_by=cluster_by, context="context", method="variational")
            jobs[part] = partial(_compared, name, model, "sheet", folder / part)
    for part, job in jobs.items():
        if options.quick or options.wants(part):
            tables.append(replicate(folder / part, count, job))
    rows = pd.concat(tables)
    rows.to_csv(options.out / "rivals_csimm.tsv", sep="\t", index=False)
    measures = rows.drop(columns="replicate").set_index(["data", "method"]).astype(float)
    return measures.groupby(["data", "method"], sort=False).mean().reset_index()
