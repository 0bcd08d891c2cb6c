"""The one place that knows how ArviZ 0.23 and 1.x differ."""

import warnings
from importlib import import_module
from typing import Any

import numpy as np
import xarray as xr

from omiczoo.results.labelled import Groups

SAMPLE_AXIS = "sample_name"


def import_arviz() -> Any:
    with warnings.catch_warnings():
        # 0.23 announces 1.x on import, which our users can do nothing about.
        warnings.simplefilter("ignore", FutureWarning)
        return import_module("arviz")


def to_arviz(groups: Groups) -> Any:
    groups = {name: _without_sample_axis(name, group) for name, group in groups.items()}
    arviz = import_arviz()
    if not arviz.__version__.startswith("0."):
        return xr.DataTree.from_dict(groups)
    return arviz.InferenceData(**groups)


def _without_sample_axis(name: str, group: xr.Dataset) -> xr.Dataset:
    """ArviZ stacks chains and draws into an axis `sample`, so the user's samples need another.

    Outside `posterior` they keep their coordinate `sample`, by which they can be selected.
    """
    if "sample" not in group.dims:
        return group
    renamed = group.rename(sample=SAMPLE_AXIS)
    if name == "posterior":  # `summary` fails on a coordinate that only some variables have
        return renamed
    return renamed.assign_coords(sample=(SAMPLE_AXIS, group["sample"].values))


def leave_one_out(data: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """Each observation's LOO log predictive density, and its Pareto k."""
    if "log_likelihood" not in data:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the caller reports high k in its own words
        loo = import_arviz().loo(data, pointwise=True)
    return np.ravel(loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i), np.ravel(loo.pareto_k)
