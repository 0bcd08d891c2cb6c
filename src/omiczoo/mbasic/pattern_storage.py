"""Between the arrays of a fit by pattern and its labelled groups."""

from typing import Any

import numpy as np
import pandas as pd

from omiczoo.inference.mbasic.levels import Noise
from omiczoo.inference.mbasic.pattern_kernel import Loci, Partition
from omiczoo.inference.mbasic.pattern_procedure import Fitted, Outcome
from omiczoo.mbasic import storage
from omiczoo.mbasic.prepare import Prepared
from omiczoo.mbasic.settings import MBASICSettings
from omiczoo.models.mbasic.pattern import SCALES, Mixture
from omiczoo.results.labelled import DRAW, Groups

_NOISE = (("sample",), ("sample",), (), (), (), ())
_MIXTURE = {
    "group_centre": ("group", "condition"),
    "group_weight": ("group",),
    "scale_weight": ("kind", "scale"),
}
_RULES = Partition._fields[2:]


def lay_out(
    model: MBASICSettings,
    prepared: Prepared,
    outcome: Outcome,
    replicates: pd.DataFrame,
    permutation_p: float,
) -> tuple[Groups, dict[str, Any]]:
    """The unchanged loci, if they are set apart, are stored as the last cluster."""
    (noise, mixture, partition), loci = outcome.fitted, outcome.loci
    size = len(partition.used) - 1
    classes = size + int(partition.used[-1])
    members = loci.membership[:classes].astype(np.float32)
    shares = members / np.maximum(members.sum(axis=1, keepdims=True), 1e-30)
    profile = np.einsum("cu,ksu->cks", shares, loci.states, optimize=True) + 1e-12
    point = {
        "weight": (("cluster",), loci.membership[:classes].mean(axis=1)),
        "profile": (("cluster", "condition", "state"), profile / profile.sum(-1, keepdims=True)),
        "mean_change": (("cluster", "condition"), shares @ loci.change.T / np.log(2)),
        **dict(zip(_MIXTURE, zip(_MIXTURE.values(), mixture, strict=True), strict=True)),
        **dict(zip(Noise._fields, zip(_NOISE, noise, strict=True), strict=True)),
    }
    if partition.leftover:
        point["singleton_share"] = (), loci.membership[-1].mean()
    tried = outcome.tried
    search = storage.criteria(
        [0, *model.clusters], tried.log_likelihood, outcome.parameters, outcome.sample_size
    )
    search |= {"iterations": tried.iterations, "converged": tried.converged}
    search["chosen"] = np.arange(len(tried.converged)) == outcome.chosen
    variables: dict[str, dict[str, Any]] = {
        "posterior": {
            name: ((*DRAW, *dims), np.asarray(values, float)[None, None])
            for name, (dims, values) in point.items()
        },
        "estimates": locus_variables(loci, classes)
        | {"baseline": ("locus", outcome.baseline), "permutation_p": ((), permutation_p)},
        "constant_data": {
            "cluster_centre": (("cluster", "condition"), partition.centres[:classes].astype(float)),
            "cluster_used": ("cluster", partition.used[:classes]),
            **{name: ((), bool(getattr(partition, name))) for name in _RULES},
        },
        "search": {name: ("model", column) for name, column in search.items()},
    }
    labels = {
        "cluster": np.arange(classes) + 1,
        "group": np.arange(size + 2) + 1,
        "kind": ["clustered", "unchanged", "singleton"],
        "scale": SCALES,
    }
    groups = storage.assemble(model, prepared, variables, labels, replicates)
    metrics = {name: search[name][outcome.chosen] for name in storage.METRICS}
    metrics |= {"singleton_share": loci.membership[-1].mean(), "sample_size": outcome.sample_size}
    return groups, metrics | {
        "unchanged_share": loci.membership[-2].mean(),
        "permutation_p": permutation_p,
    }


def locus_variables(loci: Loci, classes: int) -> dict[str, Any]:
    return {
        "membership": (("locus", "cluster"), loci.membership[:classes].T.astype(float, copy=False)),
        "singleton": ("locus", loci.membership[-1].astype(float)),
        "state_probability": (("locus", "condition", "state"), np.moveaxis(loci.states, -1, 0)),
        "change": (("locus", "condition"), loci.change.T / np.float32(np.log(2))),
    }


def read_fitted(groups: Groups) -> Fitted:
    point, constants = groups["posterior"].isel(chain=0, draw=0), groups["constant_data"]
    size = point.sizes["group"] - 2
    centres = constants["cluster_centre"].values[:size]
    used = np.r_[constants["cluster_used"].values, False][: size + 1]
    rules = (bool(constants[name]) for name in _RULES)
    return Fitted(
        Noise(*(point[name].values for name in Noise._fields)),
        Mixture(*(point[name].values for name in _MIXTURE)),
        Partition(np.vstack([centres, np.zeros_like(centres[0])]), used, *rules),
    )
