"""Between the arrays of a fit by pattern and its labelled groups."""

from typing import Any

import numpy as np
import pandas as pd

from omiczoo.inference.mbasic.pattern.evidence import Evidence
from omiczoo.inference.mbasic.pattern.kernel import Loci
from omiczoo.inference.mbasic.pattern.levels import Noise
from omiczoo.inference.mbasic.pattern.procedure import Fitted, Outcome, sampled_units
from omiczoo.inference.mbasic.pattern.voronoi import VoronoiCells
from omiczoo.inference.trees import take
from omiczoo.mbasic import storage
from omiczoo.mbasic.prepare import Prepared
from omiczoo.mbasic.settings import MBASICSettings
from omiczoo.models.mbasic.pattern.density import FREE, SCALES, SINGLETON, UNCHANGED, Mixture
from omiczoo.results.labelled import DRAW, Groups, evenly

_NOISE = dict(zip(Noise._fields, [("sample",), ("sample",), (), (), (), ()], strict=False))
MIXTURE = {
    "group_centre": ("group", "condition"),
    "group_weight": ("group",),
    "scale_weight": ("kind", "scale"),
}
_RULES = ("distinct", "leftover", "subtle")  # what format 2 calls the flags of `VoronoiCells`
_AVERAGED_DRAWS = 40  # each costs a pass over all loci, and they differ little


def lay_out(
    model: MBASICSettings,
    prepared: Prepared,
    outcome: Outcome,
    replicates: pd.DataFrame,
    permutation_p: float,
) -> tuple[Groups, dict[str, Any]]:
    """The unchanged loci, if they are set apart, are stored as the last cluster."""
    (noise, mixture, evidence, *_), loci = outcome.fitted, outcome.loci
    size = len(mixture.weights) - 2
    classes = size + int(mixture.weights[UNCHANGED] > 0)
    members = loci.membership[:classes].astype(np.float32)
    shares = members / np.maximum(members.sum(axis=1, keepdims=True), 1e-30)
    profile = np.einsum("cu,ksu->cks", shares, loci.states, optimize=True) + 1e-12
    point = {
        "weight": (("cluster",), loci.membership[:classes].mean(axis=1)),
        "profile": (("cluster", "condition", "state"), profile / profile.sum(-1, keepdims=True)),
        "mean_change": (("cluster", "condition"), shares @ loci.change.T / np.log(2)),
        **dict(zip(MIXTURE, zip(MIXTURE.values(), mixture, strict=True), strict=True)),
        **{name: (dims, getattr(noise, name)) for name, dims in _NOISE.items()},
    }
    if mixture.weights[SINGLETON] > 0:
        point["singleton_share"] = (), loci.membership[-1].mean()
    tried = outcome.tried
    search = storage.criteria(
        [0, *model.clusters], tried.log_likelihood, outcome.parameters, outcome.sample_size
    )
    search |= {"iterations": tried.iterations, "converged": tried.converged}
    search["chosen"] = np.arange(len(tried.converged)) == outcome.chosen
    assert evidence is not None
    constants: dict[str, Any] = {"p_knot": ("knot", evidence.p), "q_knot": ("knot", evidence.q)}
    if noise.nuisance is not None:
        constants["nuisance"] = ("sample", "adjustment"), noise.nuisance
    if (outcome.anchors != FREE).any():
        anchors = loci.membership.argmax(axis=0)
        anchors[sampled_units(prepared.observations)] = outcome.anchors
        constants["anchor"] = "locus", anchors
    variables: dict[str, dict[str, Any]] = {
        "posterior": {
            name: ((*DRAW, *dims), np.asarray(values, float)[None, None])
            for name, (dims, values) in point.items()
        },
        "estimates": locus_variables(loci, classes)
        | {"baseline": ("locus", outcome.baseline), "permutation_p": ((), permutation_p)},
        "constant_data": constants,
        "search": {name: ("model", column) for name, column in search.items()},
    }
    labels = {
        "cluster": np.arange(classes) + 1,
        "group": np.arange(size + 2) + 1,
        "kind": ["clustered", "unchanged", "singleton"],
        "scale": SCALES,
    }
    groups = storage.assemble(model, prepared, variables, labels, replicates)
    if noise.nuisance is not None:
        groups["constant_data"].attrs["adjusted"] = ", ".join(prepared.own.adjusted)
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
    posterior, constants = groups["posterior"], groups["constant_data"]
    nuisance = constants["nuisance"].values if "nuisance" in constants else None
    noise = Noise(**{name: posterior[name].values[0, 0] for name in _NOISE}, nuisance=nuisance)
    drawn = Mixture(*(np.concatenate(posterior[name].values) for name in MIXTURE))
    draws = [take(drawn, at) for at in evenly(len(drawn.weights), _AVERAGED_DRAWS)]
    if "cluster_centre" not in constants:
        evidence = Evidence(constants["p_knot"].values, constants["q_knot"].values)
        return Fitted(noise, draws[0], evidence, draws=draws)
    size = posterior.sizes["group"] - 2
    centres = constants["cluster_centre"].values[:size]
    used = np.r_[constants["cluster_used"].values, False][: size + 1]
    rules = (bool(constants[name]) for name in _RULES)
    cells = VoronoiCells(np.vstack([centres, np.zeros_like(centres[0])]), used, *rules)
    return Fitted(noise, draws[0], cells=cells)
