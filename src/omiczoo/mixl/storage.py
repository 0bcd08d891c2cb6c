"""How a MIX_L fit is stored: the way between its arrays and its labelled groups."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from omiczoo.inference.mixl.problem import Candidate, Problem
from omiczoo.inference.mixl.search import Found
from omiczoo.mixl.designs import Terms
from omiczoo.models.mixl.gaussians import Gaussians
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


def assignment_group(probabilities: pd.DataFrame) -> xr.Dataset:
    coords = {"id": text(probabilities.index), "cluster": probabilities.columns.to_numpy()}
    array = np.ascontiguousarray(probabilities)
    return xr.Dataset({"probability": (("id", "cluster"), array)}, coords)


def observed_group(values: pd.DataFrame, scale: str) -> xr.Dataset:
    return xr.Dataset(
        {"expression": (("id", "condition"), values.to_numpy(copy=True))},
        {"id": text(values.index), "condition": text(values.columns)},
        {"scale": scale},
    )


def replicate_group(deviations: pd.DataFrame, sheet: pd.DataFrame) -> xr.Dataset:
    """How far each cluster's mean in each sample lies from that in the sample's condition."""
    return xr.Dataset(
        {
            "deviation": (("cluster", "sample"), deviations.to_numpy(copy=True)),
            "condition_of": ("sample", text(sheet["condition"])),
        },
        {"cluster": deviations.index.to_numpy(), "sample": text(sheet.index)},
    )


def model_group(
    sheet: pd.DataFrame,
    terms: Terms,
    constants: xr.Dataset,
    problem: Problem,
    fit: Candidate,
    order: np.ndarray,
) -> xr.Dataset:
    structure, variant = fit.state.structure, problem.variant
    conditions = sheet.groupby("condition", sort=False)
    level, time = conditions["level"].first(), conditions["time"].first()
    nodes = [pd.factorize(row[order])[0] + 1 for row in structure.tree]
    model = xr.Dataset(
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
            "centre": ("condition", variant.centre),
            "spread": ("condition", variant.spread),
        },
        {
            "level": text(level.unique()),
            "cluster": np.arange(1, structure.leaves + 1),
            "condition": text(level.index),
            "term": text(terms.names),
        },
        {
            "covariance": structure.form,
            "background": int(variant.background),
        },
    )
    return model.merge(constants, combine_attrs="no_conflicts")


def search_group(found: Found, problem: Problem) -> xr.Dataset:
    rows = [_describe(fit, found.best, problem) for fit in found.tried]
    return numbered_group(pd.DataFrame(rows), "model")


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


def starts_group(starts: list[Candidate], agreement: list[float]) -> xr.Dataset:
    scores = iter(agreement)
    rows = [
        {
            "bic": np.nan if start.failed else float(start.bic),
            "agreement": np.nan if start.failed else next(scores),
            "collapsed": start.failed,
        }
        for start in starts
    ]
    return numbered_group(pd.DataFrame(rows), "start")


def numbered_group(rows: pd.DataFrame, dimension: str) -> xr.Dataset:
    numbers = {dimension: np.arange(1, len(rows) + 1)}
    return table_group(rows, dimension).assign_coords(numbers)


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
