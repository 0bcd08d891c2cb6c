"""The pattern form's draws as labelled groups."""

import numpy as np
import pandas as pd
import xarray as xr

from omiczoo.csimm.layout import Layout
from omiczoo.csimm.storage import distinct, pooled
from omiczoo.inference.csimm.pattern import kernel
from omiczoo.models.csimm.pattern.density import APART, BASELINE
from omiczoo.results.labelled import DRAW, Groups, draw_coordinates


def to_groups(draws: kernel.Draw, ids: pd.Index, layout: Layout) -> dict[str, xr.Dataset]:
    """A gene in no module gets a global label of its own, and lies at baseline in every context."""
    labels, seats = np.asarray(draws.labels), np.asarray(draws.local_labels, np.int16)
    slots, followed = seats.shape[2], labels > 0
    own = kernel.LOCAL_SLOTS + np.arange(slots, dtype=np.int16)[:, None]
    seats = np.where(seats == APART, own, seats)
    seats[:, :, 0] = BASELINE
    local = np.take_along_axis(seats.swapaxes(2, 3), labels[:, :, None], -1)
    coordinates = draw_coordinates(*labels.shape[:2])
    by_context = coordinates | {"context": np.array(layout.contexts, object)}

    scalars = draws.scales._asdict() | {"global_clusters": distinct(labels) - ~followed.all(-1)}
    posterior = xr.Dataset({name: (DRAW, x) for name, x in scalars.items()}, by_context)
    if len(layout.contexts) > 1:
        posterior["local_clusters"] = (*DRAW, "context"), distinct(local)
    else:
        posterior = posterior.drop_vars(["tolerance", "local_concentration"])
    clusters = xr.Dataset(
        {
            "global_label": (
                (*DRAW, "id"),
                np.where(followed, labels, slots + np.arange(len(ids), dtype=np.int32)),
            ),
            "local_label": ((*DRAW, "context", "id"), local),
            "grade": ((*DRAW, "id"), draws.grades),
            "module_mean": ((*DRAW, "slot", "axis"), draws.means),
        },
        by_context | {"id": ids.to_numpy(object)},
    )
    stats = {
        "lp": draws.log_joint,
        "group_jumps": draws.jumps[..., 0],
        "global_jumps": draws.jumps[..., 1],
    }
    sample_stats = xr.Dataset({name: (DRAW, x) for name, x in stats.items()}, coordinates)
    return {"posterior": posterior, "sample_stats": sample_stats, "clusters": clusters}


def modules_of(groups: Groups) -> np.ndarray:
    """Each gene's slot in each pooled draw of a pattern fit, with 0 for no module."""
    labels = pooled(groups, "global_label")
    return labels * (labels < groups["clusters"].sizes["slot"])
