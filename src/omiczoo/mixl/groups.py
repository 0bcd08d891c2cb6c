"""How a MIX_L fit is stored: the way between its arrays and its labelled groups."""

import numpy as np
import pandas as pd
import xarray as xr

from omiczoo.models.mixl.density import Gaussians
from omiczoo.models.mixl.structure import COVARIANCES, Design, Structure
from omiczoo.results.labelled import DRAW, Groups, draw_coordinates, draw_count, evenly, labels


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
