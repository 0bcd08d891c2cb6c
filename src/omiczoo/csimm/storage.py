"""The sampler's draws as labelled groups, and single draws back out of them."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from omiczoo.csimm.layout import Layout
from omiczoo.inference.csimm.kernel import Draw
from omiczoo.models.csimm.density import Hyperparameters, Parameters
from omiczoo.results.labelled import DRAW, Groups, draw_coordinates


def to_groups(draws: Draw, ids: pd.Index, layout: Layout) -> dict[str, xr.Dataset]:
    parameters: Any = draws.parameters
    hyper, noisy, nested = parameters.hyper, layout.design.replicated, len(layout.contexts) > 1
    local = np.take_along_axis(parameters.local_labels, parameters.global_labels[:, :, None], -1)
    top = parameters.global_labels if nested else local[:, :, 0].astype(np.int32)
    coordinates = draw_coordinates(*top.shape[:2])
    by_context = coordinates | {"context": np.array(layout.contexts, object)}

    posterior = xr.Dataset({"global_clusters": (DRAW, _distinct(top))}, by_context)
    if nested:
        posterior["local_clusters"] = (*DRAW, "context"), _distinct(local)
        posterior["global_concentration"] = DRAW, hyper.global_concentration
        posterior["local_concentration"] = DRAW, hyper.local_concentration
    else:
        posterior["global_concentration"] = DRAW, hyper.local_concentration
    for name in ("variance", "degrees", "centre_precision"):
        posterior[name] = (*DRAW, "context"), getattr(hyper, name)

    slots = local.max() + 1
    clusters = xr.Dataset(
        {
            "global_label": ((*DRAW, "id"), top),
            "local_label": ((*DRAW, "context", "id"), local),
            "mean": ((*DRAW, "context", "slot", "axis"), parameters.means[:, :, :, :slots]),
            "precision": ((*DRAW, "context", "slot"), parameters.precisions[..., :slots]),
            "centre": ((*DRAW, "context", "axis"), hyper.centre),
        },
        by_context | {"id": ids.to_numpy(object)},
    )
    if noisy.any():
        posterior.coords["replicated_context"] = by_context["context"][noisy]
        for name in ("noise_variance", "noise_degrees"):
            posterior[name] = (*DRAW, "replicated_context"), getattr(hyper, name)[..., noisy]
        clusters["noise"] = (*DRAW, "id", "context"), parameters.noise

    jumps = draws.jumps
    stats = {"lp": draws.log_joint, "heat": draws.exponent}
    stats |= {"global_jumps": jumps[..., 0], "local_jumps": jumps[..., 1]}
    sample_stats = xr.Dataset({name: (DRAW, x) for name, x in stats.items()}, coordinates)
    return {"posterior": posterior, "sample_stats": sample_stats, "clusters": clusters}


def _distinct(labels: np.ndarray) -> np.ndarray:
    return np.apply_along_axis(lambda row: np.count_nonzero(np.bincount(row)), -1, labels)


def pooled(groups: Groups, name: str) -> np.ndarray:
    """A variable of the `clusters` group, with the chains end to end."""
    values = groups["clusters"][name].values
    return values.reshape(-1, *values.shape[2:])


def parameters_of(groups: Groups, layout: Layout, index: int) -> Parameters:
    """One of the pooled draws, in double precision."""
    posterior, design = groups["posterior"], layout.design
    place, nested = divmod(index, posterior.sizes["draw"]), len(layout.contexts) > 1

    def value(name: str) -> np.ndarray:
        group = posterior if name in posterior else groups["clusters"]
        return np.asarray(group[name].values[place], float)

    top, local = (pooled(groups, name)[index] for name in ("global_label", "local_label"))
    global_labels = top if nested else np.arange(len(top))
    local_labels = np.zeros((len(local), global_labels.max() + 1), np.int32)
    local_labels[:, global_labels] = local
    noise, noise_hyper = np.zeros(local.T.shape), np.ones((2, len(local)))
    if design.replicated.any():
        noise = value("noise")
        noise_hyper[:, design.replicated] = value("noise_degrees"), value("noise_variance")
    hyper = Hyperparameters._make(
        [
            *map(value, ("centre", "centre_precision", "degrees", "variance")),
            *noise_hyper,
            value("global_concentration"),
            value("local_concentration" if nested else "global_concentration"),
        ]
    )
    means, precisions = value("mean"), value("precision")
    return Parameters._make([global_labels, local_labels, means, precisions, noise, hyper])
