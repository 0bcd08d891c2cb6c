"""Turn a finished search into a fit: number the clusters, label the arrays, and warn."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from omiczoo.analysis.agreement import adjusted_rand_index
from omiczoo.inference.mixl.problem import Candidate, Problem
from omiczoo.inference.mixl.scoring import score_genes
from omiczoo.inference.mixl.search import Found
from omiczoo.inference.trees import stack, take
from omiczoo.mixl.fit import MixLFit
from omiczoo.mixl.groups import assignment_group, parameter_groups, text
from omiczoo.models.mixl.density import Gaussians
from omiczoo.results.labelled import table_group
from omiczoo.validation.errors import listing

if TYPE_CHECKING:
    from omiczoo.mixl.settings import MixL, Prepared


def collect(settings: "MixL", prepared: "Prepared", problem: Problem, found: Found) -> MixLFit:
    best, values = found.best, prepared.values
    order = _order_leaves(best)
    mixture = take(problem.units.restore(best.state.parameters), order)
    model = _model_group(prepared, problem, best, order)
    alive = [start for start in found.starts if not start.failed]
    mixtures = stack([mixture, *(problem.units.restore(fit.state.parameters) for fit in alive)])
    scored = score_genes(mixtures, values.to_numpy(), problem.run.alone, max(settings._sizes))
    _, probabilities = next(scored)
    labels = probabilities.argmax(axis=1)
    agreement = [adjusted_rand_index(labels, other.argmax(axis=1)) for _, other in scored]
    groups = parameter_groups(Gaussians(*(part[None, None] for part in mixture)), model) | {
        "constant_data": model,
        "observed_data": xr.Dataset(
            {"expression": (("id", "condition"), values.to_numpy(copy=True))},
            {"id": text(values.index), "condition": text(values.columns)},
        ),
        "estimates": assignment_group(probabilities, values.index),
        "search": _table_group([_describe(fit, best, problem) for fit in found.tried], "model"),
        "starts": _starts_group(found.starts, agreement),
    }
    groups["posterior"].attrs["kind"] = "point estimate"
    structure = best.state.structure
    metrics = {
        "log_likelihood": best.log_likelihood,
        "parameters": best.parameters,
        "bic": best.bic,
        "clusters": structure.leaves,
        "parents": structure.nodes[0],
        "covariance": structure.form,
        "start_agreement": np.mean(agreement) if agreement else None,
    }
    warnings = [*_search_warnings(settings, found), *_covariance_warnings(model)]
    return MixLFit.from_run(
        settings, problem.run, groups, converged=best.converged, warnings=warnings, metrics=metrics
    )


def _order_leaves(fit: Candidate) -> np.ndarray:
    """Keep relatives together, with the larger branch first at every level."""
    weights = fit.state.parameters.weights
    keys = []
    for nodes in fit.state.structure.tree:
        keys += [-np.bincount(nodes, weights)[nodes], nodes]
    return np.lexsort(keys[::-1])


def _model_group(
    prepared: "Prepared", problem: Problem, fit: Candidate, order: np.ndarray
) -> xr.Dataset:
    structure, terms, units = fit.state.structure, prepared.terms, problem.units
    conditions = prepared.sheet.groupby("condition", sort=False)
    level, time = conditions["level"].first(), conditions["time"].first()
    nodes = [pd.factorize(row[order])[0] + 1 for row in structure.tree]
    return xr.Dataset(
        {
            "node": (("level", "cluster"), np.array(nodes)),
            "active": (("cluster", "term"), structure.active[order]),
            "shrinkage": ("cluster", fit.state.shrinkage[order]),
            "design": (("condition", "term"), terms.design.matrix),
            "usable": ("term", terms.design.usable),
            "meaning": ("term", text(terms.meanings)),
            "level_of": ("condition", text(level)),
            "time_of": ("condition", text(time)),
            "replicates": ("condition", conditions.size().to_numpy()),
            "pinned": ("condition", structure.pinned),
            "centre": ("condition", units.centre),
            "spread": ("condition", np.sqrt(np.diag(problem.covariance)) * units.scale),
        },
        {
            "level": text(level.unique()),
            "cluster": np.arange(1, structure.leaves + 1),
            "condition": text(level.index),
            "term": text(terms.names),
        },
        {"covariance": structure.form},
    )


def _describe(fit: Candidate, best: Candidate, problem: Problem) -> dict[str, Any]:
    structure = fit.state.structure
    return {
        "covariance": structure.form,
        "clusters": structure.leaves,
        "parents": int(structure.nodes[0]),
        "nodes": " > ".join(map(str, structure.nodes)),
        "sparse": bool(np.any(structure.active != problem.design.usable)),
        "log_likelihood": np.nan if fit.failed else float(fit.log_likelihood),
        "parameters": int(fit.parameters),
        "bic": np.nan if fit.failed else float(fit.bic),
        "starts": int(fit.starts),
        "collapsed": int(fit.collapsed),
        "converged": bool(fit.converged),
        "chosen": fit is best,
    }


def _starts_group(starts: list[Candidate], agreement: list[float]) -> xr.Dataset:
    scores = iter(agreement)
    rows = [
        {
            "bic": np.nan if start.failed else float(start.bic),
            "agreement": np.nan if start.failed else next(scores),
            "collapsed": start.failed,
        }
        for start in starts
    ]
    return _table_group(rows, "start")


def _table_group(rows: list[dict[str, Any]], dimension: str) -> xr.Dataset:
    numbers = {dimension: np.arange(1, len(rows) + 1)}
    return table_group(pd.DataFrame(rows), dimension).assign_coords(numbers)


def _search_warnings(settings: "MixL", found: Found) -> Iterator[str]:
    sizes, size = settings._sizes, found.best.state.structure.leaves
    if not found.best.converged:
        yield (
            "EM had not settled when it stopped, so the clusters may still move. Raise "
            f"max_iterations (now {settings.max_iterations:,}), or ask for fewer clusters."
        )
    if len(sizes) > 1 and size > 1 and size in (sizes[0], sizes[-1]):
        end, beyond = ("largest", "more") if size == sizes[-1] else ("smallest", "fewer")
        yield (
            f"The best number of clusters, {size}, is the {end} that was tried. "
            f"Widen the range of clusters, to see whether {beyond} fit better."
        )
    fitted = {fit.state.structure.leaves for fit in found.tried if not fit.failed}
    if lost := [other for other in sizes if other not in fitted and other <= size + 1]:
        yield (
            f"Every fit with {', '.join(map(str, lost))} clusters had a cluster of only a few "
            "genes, and was rejected. Look for genes with outlying values, or raise starts."
        )


def _covariance_warnings(model: xr.Dataset) -> Iterator[str]:
    if len(pinned := model["condition"].values[model["pinned"].values]):
        yield (
            f"The values of {listing(pinned)} are constant, or follow exactly from the earlier "
            "conditions, as when every gene is centred. Their variance was fixed, so compare this "
            "fit's likelihood and BIC only with other MIX_L fits of these data."
        )
    if len(shrunk := model["cluster"].values[model["shrinkage"].values > 0]):
        yield (
            f"The covariance of cluster {', '.join(map(str, shrunk))} was shrunk towards that of "
            "all genes, since its genes were too few or too alike to estimate it. Check for "
            "duplicated genes, or ask for fewer clusters."
        )
