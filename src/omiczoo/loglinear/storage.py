"""Lay the libraries' estimates out in the labelled groups that a fit stores."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from omiczoo.loglinear.estimate import Estimate, WideEstimate, term_sizes
from omiczoo.loglinear.factors import Factors
from omiczoo.loglinear.tables import Tables, WideTables
from omiczoo.models.loglinear.design import Terms
from omiczoo.results.labelled import DRAW, draw_coordinates

_ALL_LISTED = 4096  # coefficients; a larger model lists only the terms that it uses
_TRACES = 40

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


def assemble(
    tables: Tables, terms: Terms, estimates: list[Estimate]
) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """Return a fit's groups, and its `converged`, `warnings` and `metrics`."""
    listed = np.any([estimate.selected for estimate in estimates], axis=0)
    listed |= (terms.orders == 1) | (len(terms.columns) <= _ALL_LISTED)
    names = [tables.name(code) for code in terms.codes[listed]]
    groups = tables.to_groups() | _draws(tables, terms, listed, names, estimates)
    groups["estimates"] = _summaries(tables, terms, listed, estimates).assign_coords(term=names)
    own = [
        {"terms": each.selected.sum(), "order": terms.orders[each.selected].max(initial=0)}
        for each in estimates
    ]
    return _finish(tables, estimates, groups, {"cells": tables.design.cells}, own)


def assemble_wide(
    tables: WideTables, estimates: list[WideEstimate]
) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    logs, errors = np.hstack([each.likelihood for each in estimates])
    groups = tables.to_groups() | _wide_draws(tables, estimates)
    groups["estimates"] = tables.by_cell(log_probability=logs, standard_error=errors)
    orders = [
        each.records["term_estimates"].query("selected")["order"].to_numpy() for each in estimates
    ]
    own = [{"terms": len(each), "order": each.max(initial=0)} for each in orders]
    return _finish(tables, estimates, groups, {"observed_cells": len(logs)}, own)


def _finish(
    tables: Factors,
    estimates: Sequence[Estimate | WideEstimate],
    groups: dict[str, xr.Dataset],
    size: dict[str, int],
    own: list[dict[str, Any]],
) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    for name in estimates[0].records:
        groups[name] = _rows(tables, name, [estimate.records[name] for estimate in estimates])
    warnings = [
        f"Where {tables.by} is {library!r}: {warning}" if tables.by else warning
        for library, estimate in zip(tables.libraries, estimates, strict=True)
        for warning in estimate.warnings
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


def _wide_draws(tables: WideTables, estimates: list[WideEstimate]) -> dict[str, xr.Dataset]:
    """Libraries have different terms, so these lie end to end, named for their library."""

    def joined(dim: str, pieces: list[tuple[np.ndarray, list[str]]]) -> xr.DataArray:
        values = np.concatenate([piece for piece, _ in pieces], axis=2)
        names = [
            f"{library}: {name}" if tables.by else name
            for library, (_, own) in zip(tables.libraries, pieces, strict=True)
            for name in own
        ]
        return xr.DataArray(
            values, draw_coordinates(*values.shape[:2]) | {dim: names}, (*DRAW, dim)
        )

    if not estimates[0].per_draw:
        frames = [each.records["conditionals"] for each in estimates]
        points = [(x["estimate"].to_numpy()[None, None], x["contrast"].tolist()) for x in frames]
        point = xr.Dataset({"coefficient": joined("contrast", points)})
        return {"posterior": point.assign_attrs(kind="point estimate")}

    def by_library(name: str) -> xr.Dataset:
        values = np.stack([each.per_draw[name][0] for each in estimates], axis=2)
        group = tables.dataset(**{name: ((*DRAW, "library"), values)})
        return group.assign_coords(draw_coordinates(*values.shape[:2]))

    dims = {"coefficient": "contrast", "included": "term"}
    latent = xr.Dataset(
        {n: joined(dims[n], [each.per_draw[n] for each in estimates]) for n in dims}
    )
    posterior = by_library("edges").assign(coefficient=latent["coefficient"])
    return {
        "posterior": _largest(posterior, max(1, _TRACES - len(estimates))),
        "sample_stats": by_library("lp"),
        "latent": latent,
    }


def _largest(posterior: xr.Dataset, room: int) -> xr.Dataset:
    """ArviZ draws only so many traces, so it is offered the largest, and `latent` has them all."""
    sizes = np.atleast_2d(np.abs(posterior["coefficient"].values).mean(axis=(0, 1))).max(axis=0)
    largest = posterior.isel(contrast=np.sort(np.argsort(-sizes, kind="stable")[:room]))
    note = f"the {largest.sizes['contrast']} largest of {len(sizes)} coefficients; `latent` has all"
    return largest.assign_attrs(holds=note)


def _draws(
    tables: Tables, terms: Terms, listed: np.ndarray, names: list[str], estimates: list[Estimate]
) -> dict[str, xr.Dataset]:
    def stacked(arrays: list[np.ndarray], last: str = "term") -> tuple[tuple[str, ...], np.ndarray]:
        values = np.stack(arrays, axis=2)
        return ("chain", "draw", "library", last)[: values.ndim], values

    kept = listed[terms.owners]
    coefficients = stacked([each.coefficients[..., kept] for each in estimates], "contrast")
    variables = {"posterior": {"coefficient": coefficients}}
    for group, arrays in estimates[0].per_draw.items():
        for name in arrays:
            values = stacked([each.per_draw[group][name] for each in estimates])
            variables.setdefault(group, {})[name] = values
    chains, draws = estimates[0].coefficients.shape[:2]
    contrasts = tables.contrast_names(terms.columns[kept])
    labels = draw_coordinates(chains, draws) | {"term": names, "contrast": contrasts}
    groups = {name: tables.dataset(**arrays) for name, arrays in variables.items()}
    groups = {
        name: group.assign_coords({dim: labels[dim] for dim in labels if dim in group.dims})
        for name, group in groups.items()
    }
    posterior = groups["posterior"]
    if draws == 1:
        return groups | {"posterior": posterior.assign_attrs(kind="point estimate")}
    room = max(1, _TRACES // len(estimates) - len(posterior) + 1)
    return groups | {
        "posterior": _largest(posterior, room),
        "latent": groups["latent"].assign(coefficient=posterior["coefficient"]),
    }


def _summaries(
    tables: Tables, terms: Terms, listed: np.ndarray, estimates: list[Estimate]
) -> xr.Dataset:
    columns = [
        {"estimate": term_sizes(terms, each.coefficients).mean(axis=(0, 1), dtype=float)}
        | each.per_term
        | {"selected": each.selected}
        for each in estimates
    ]
    return tables.dataset(
        code=(("term",), terms.codes[listed]),
        order=(("term",), terms.orders[listed]),
        **{
            name: (("library", "term"), np.array([each[name][listed] for each in columns]))
            for name in columns[0]
        },
        probability=(("library", "cell"), np.array([each.probabilities for each in estimates])),
    )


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
