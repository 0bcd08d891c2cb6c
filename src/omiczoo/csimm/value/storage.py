"""The value form's draws as labelled groups, and single draws back out of them."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from omiczoo.csimm.layout import Layout
from omiczoo.csimm.storage import distinct, pooled
from omiczoo.inference.csimm.value import kernel
from omiczoo.inference.csimm.value.start import capacities, padded
from omiczoo.models.csimm.value.density import Hyperparameters, Parameters
from omiczoo.results.labelled import DRAW, Groups, draw_coordinates

_SLOT_STEP = 32  # draws are padded to a multiple, so that fits of one shape share a kernel


def to_groups(draws: kernel.Draw, ids: pd.Index, layout: Layout) -> dict[str, xr.Dataset]:
    parameters: Any = draws.parameters
    hyper, noisy, nested = parameters.hyper, layout.design.replicated, len(layout.contexts) > 1
    local = np.take_along_axis(parameters.local_labels, parameters.global_labels[:, :, None], -1)
    top = parameters.global_labels if nested else local[:, :, 0].astype(np.int32)
    coordinates = draw_coordinates(*top.shape[:2])
    by_context = coordinates | {"context": np.array(layout.contexts, object)}

    posterior = xr.Dataset({"global_clusters": (DRAW, distinct(top))}, by_context)
    if nested:
        posterior["local_clusters"] = (*DRAW, "context"), distinct(local)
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

    stats = {"lp": draws.log_joint, "heat": draws.exponent}
    stats |= {"global_jumps": draws.jumps[..., 0], "local_jumps": draws.jumps[..., 1]}
    sample_stats = xr.Dataset({name: (DRAW, x) for name, x in stats.items()}, coordinates)
    return {"posterior": posterior, "sample_stats": sample_stats, "clusters": clusters}


def parameters_of(groups: Groups, index: Any) -> Parameters:
    """One of the pooled draws of a value fit, or an array of them, in double precision."""
    posterior, replicated = (
        groups["posterior"],
        Layout.from_dataset(groups["constant_data"]).design.replicated,
    )
    place, nested = np.divmod(index, posterior.sizes["draw"]), len(replicated) > 1

    def value(name: str) -> np.ndarray:
        group = posterior if name in posterior else groups["clusters"]
        return np.asarray(group[name].values[place], float)

    top, local = (
        pooled(groups, name)[index].astype(np.int32) for name in ("global_label", "local_label")
    )
    genes, spare = top.shape[-1], -groups["clusters"].sizes["slot"] % _SLOT_STEP
    local_labels = local
    if nested:
        local_labels = np.zeros(
            (*local.shape[:-1], capacities(genes, len(replicated))[0]), np.int32
        )
        np.put_along_axis(local_labels, np.broadcast_to(top[..., None, :], local.shape), local, -1)
    else:
        top = np.broadcast_to(np.arange(genes, dtype=np.int32), top.shape)
    noise, noise_hyper = np.zeros(local.swapaxes(-1, -2).shape), np.ones((2, *local.shape[:-1]))
    if replicated.any():
        noise = value("noise")
        noise_hyper[..., replicated] = value("noise_degrees"), value("noise_variance")
    hyper = Hyperparameters._make(
        [
            *map(value, ("centre", "centre_precision", "degrees", "variance")),
            *noise_hyper,
            value("global_concentration"),
            value("local_concentration" if nested else "global_concentration"),
        ]
    )
    arrays = [top, local_labels, value("mean"), value("precision"), noise, hyper]
    return padded(Parameters._make(arrays), spare)
