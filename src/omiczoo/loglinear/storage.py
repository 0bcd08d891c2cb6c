"""Lay the libraries' estimates out in the labelled groups that a fit stores."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from omiczoo.loglinear.cohort import burden_warning
from omiczoo.loglinear.factors import Factors

TRACES = 40  # the most that ArviZ will draw

# How each metric of several libraries becomes one. Any other is kept only for a single library.
_COMBINE: dict[str, Callable[..., Any]] = {
    "observations": np.sum,
    "terms": np.sum,
    "edges": np.sum,
    "log_likelihood_standard_error": lambda errors: np.linalg.norm(errors.dropna()),
    "log_likelihood": np.sum,
    "parameters": np.sum,
    "bic": np.sum,
    "order": np.max,
    "kkt_residual": np.max,
    "max_rhat": np.max,
    "min_ess": np.min,
}


class Estimate(Protocol):
    """What either form finds in one library."""

    @property
    def records(self) -> dict[str, pd.DataFrame]: ...
    @property
    def metrics(self) -> dict[str, Any]: ...
    @property
    def converged(self) -> bool: ...
    @property
    def warnings(self) -> list[str]: ...


def with_records(
    tables: Factors,
    estimates: Sequence[Estimate],
    groups: dict[str, xr.Dataset],
    size: dict[str, int],
    own: list[dict[str, Any]],
) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    for name in estimates[0].records:
        groups[name] = _rows(tables, name, [estimate.records[name] for estimate in estimates])
    if (patients := tables.patients) is not None:
        groups["patients"] = xr.Dataset(
            {
                "class": (("patient", "gene"), patients.classes.to_numpy(np.int8, copy=True)),
                "others": ("patient", patients.others.copy()),
                "owner": ("patient", patients.libraries),
                "code": (("factor", "patient"), patients.codes),
            },
            {
                "patient": patients.classes.index.to_numpy(object),
                "gene": np.array(patients.genes, object),
            },
        )
    warnings = [
        f"Where {tables.by} is {library!r}: {warning}" if tables.by else warning
        for library, estimate in zip(tables.libraries, estimates, strict=True)
        for warning in [*burden_warning(estimate.records["burden"].iloc[0]), *estimate.warnings]
    ]
    each = pd.DataFrame(
        {
            "observations": tables.rows(library).total,
            **own[library],
            "edges": estimate.records["pairs"]["supported"].sum(),
            **estimate.metrics,
        }
        for library, estimate in enumerate(estimates)
    )
    converged = all(estimate.converged for estimate in estimates)
    metrics = {"factors": len(tables.levels)} | size | _combined(each)
    return groups, {"converged": converged, "warnings": warnings, "metrics": metrics}


def largest_coefficients(posterior: xr.Dataset, room: int) -> xr.Dataset:
    """ArviZ draws only so many traces, so it is offered the largest, and `latent` has them all."""
    sizes = np.atleast_2d(np.abs(posterior["coefficient"].values).mean(axis=(0, 1))).max(axis=0)
    largest = posterior.isel(contrast=np.sort(np.argsort(-sizes, kind="stable")[:room]))
    note = f"the {largest.sizes['contrast']} largest of {len(sizes)} coefficients; `latent` has all"
    return largest.assign_attrs(holds=note)


def _rows(tables: Factors, name: str, frames: list[pd.DataFrame]) -> xr.Dataset:
    """Tables whose length differs between libraries are stored one below the other."""
    pairs = zip(tables.libraries, frames, strict=True)
    rows = pd.concat([frame.assign(library=each) if tables.by else frame for each, frame in pairs])
    return xr.Dataset(
        {
            heading: (f"{name}_row", column.to_numpy(None if column.dtype.kind in "biuf" else "U"))
            for heading, column in rows.items()
        }
    )


def _combined(each: pd.DataFrame) -> dict[str, Any]:
    """From a row of metrics for each library to one for the fit."""
    metrics = {}
    for name in each.columns:
        values = each[name]
        if name == "cv_score":
            metrics[name] = np.average(values, weights=each["observations"])
        elif name in _COMBINE or len(each) == 1:
            metrics[name] = _COMBINE.get(name, np.sum)(values)
    return metrics
