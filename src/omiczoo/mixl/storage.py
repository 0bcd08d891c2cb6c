"""How a MIX_L fit is stored: the way between its arrays and its labelled groups."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from omiczoo.analysis.agreement import adjusted_rand_index
from omiczoo.inference.mixl.problem import Candidate, Problem
from omiczoo.inference.mixl.scoring import score_genes
from omiczoo.inference.mixl.search import Found
from omiczoo.inference.trees import stack, take
from omiczoo.mixl.designs import Terms
from omiczoo.models.mixl.density import Gaussians
from omiczoo.models.mixl.structure import COVARIANCES, Design, Structure
from omiczoo.results.labelled import (
    DRAW,
    Groups,
    draw_coordinates,
    draw_count,
    evenly,
    labels,
    table_group,
)


def text(names: object) -> np.ndarray:
    return np.asarray(names, dtype=object)


def parameter_groups(draws: Gaussians, model: xr.Dataset) -> dict[str, xr.Dataset]:
    """Label mixtures that have leading (chain, draw) axes. `model` is the `constant_data` group.

    `posterior` has only what is free to vary, so that ArviZ can summarise and plot all of it.
    """
    # Laid out as they are once saved and loaded, so that their averages round alike.
    draws = Gaussians(*map(np.ascontiguousarray, draws))
    clusters = model["cluster"].values
    coords = draw_coordinates(*draws.weights.shape[:2]) | {"cluster": clusters}
    leaves, terms = np.nonzero(model["active"].values)
    coefficients = draws.means @ np.linalg.inv(model["design"].values).T
    posterior = xr.Dataset({"weight": ((*DRAW, "cluster"), draws.weights)}, coords)
    if len(leaves):
        names = [
            f"{c} {t}" for c, t in zip(clusters[leaves], model["term"].values[terms], strict=True)
        ]
        posterior["coefficient"] = (
            (*DRAW, "cluster_term"),
            coefficients[..., leaves, terms].copy(),
        )
        posterior = posterior.assign_coords(cluster_term=text(names))
    conditions = model["condition"].values
    components = xr.Dataset(
        {
            "mean": ((*DRAW, "cluster", "condition"), draws.means),
            "covariance": ((*DRAW, "cluster", "condition", "other_condition"), draws.covariances),
        },
        coords | {"condition": conditions, "other_condition": conditions},
    )
    return {"posterior": posterior, "components": components}


def assignment_group(probabilities: np.ndarray, ids: object) -> xr.Dataset:
    coords = {"id": text(ids), "cluster": np.arange(1, probabilities.shape[1] + 1)}
    return xr.Dataset({"probability": (("id", "cluster"), probabilities)}, coords)


def search_groups(
    values: pd.DataFrame,
    sheet: pd.DataFrame,
    terms: Terms,
    problem: Problem,
    found: Found,
    most_leaves: int,
) -> dict[str, xr.Dataset]:
    """Number the clusters of a finished search, and label its arrays."""
    best = found.best
    order = _order_leaves(best)
    mixture = take(problem.units.restore(best.state.parameters), order)
    model = _model_group(sheet, terms, problem, best, order)
    alive = [start for start in found.starts if not start.failed]
    mixtures = stack([mixture, *(problem.units.restore(fit.state.parameters) for fit in alive)])
    scored = score_genes(mixtures, values.to_numpy(), problem.run.alone, most_leaves)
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
    return groups


def _order_leaves(fit: Candidate) -> np.ndarray:
    """Keep relatives together, with the larger branch first at every level."""
    weights = fit.state.parameters.weights
    keys = []
    for nodes in fit.state.structure.tree:
        keys += [-np.bincount(nodes, weights)[nodes], nodes]
    return np.lexsort(keys[::-1])


def _model_group(
    sheet: pd.DataFrame, terms: Terms, problem: Problem, fit: Candidate, order: np.ndarray
) -> xr.Dataset:
    structure, units = fit.state.structure, problem.units
    conditions = sheet.groupby("condition", sort=False)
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


def stored_mixtures(groups: Groups, most: int | None = None) -> Gaussians:
    """The draws of all chains along one axis, evenly thinned to at most `most`."""
    components, count = groups["components"], draw_count(groups)
    parts = groups["posterior"]["weight"], components["mean"], components["covariance"]
    chosen = evenly(count, most or count)
    return Gaussians(*(part.values.reshape(count, *part.shape[2:])[chosen] for part in parts))


def stored_model(groups: Groups) -> tuple[Structure, Design]:
    model = groups["constant_data"]
    node = model["node"].values
    structure = Structure(
        np.argmax(node[:, :, None] == node[:, None], axis=2),
        model["active"].values,
        np.array(COVARIANCES.index(model.attrs["covariance"])),
        model["pinned"].values,
    )
    level = pd.factorize(model["level_of"].values)[0]
    return structure, Design(model["design"].values, level, model["usable"].values)


def stored_conditions(groups: Groups) -> pd.DataFrame:
    model = groups["constant_data"]
    columns = {"level": model["level_of"].values, "time": model["time_of"].values}
    return pd.DataFrame(columns, pd.Index(model["condition"].values, name="condition"))


def stored_frame(array: xr.DataArray) -> pd.DataFrame:
    """A copy, whose labels have the same type whether or not the fit has been saved."""
    index, columns = (labels(array, str(dim)) for dim in array.dims)
    return pd.DataFrame(array.values, index, columns, copy=True)
