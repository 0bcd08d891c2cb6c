"""Lay the estimates for wide tables out in the groups that a fit stores."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from omiczoo.loglinear.factors import Factors
from omiczoo.loglinear.storage import TRACES, largest_coefficients, with_records
from omiczoo.loglinear.wide.tables import WideTables
from omiczoo.models.loglinear.rows import Likelihood, Term
from omiczoo.results.labelled import DRAW, draw_coordinates


class WideEstimate(NamedTuple):
    likelihood: Likelihood  # of the observed cells
    records: dict[str, pd.DataFrame]
    per_draw: dict[str, tuple[np.ndarray, list[str]]]  # draws, and the names along any third axis
    metrics: dict[str, Any]
    converged: bool
    warnings: list[str]


def assemble(
    tables: WideTables, estimates: list[WideEstimate]
) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    logs, errors = np.hstack([each.likelihood for each in estimates])
    groups = tables.to_groups() | _draws(tables, estimates)
    groups["estimates"] = tables.by_cell(log_probability=logs, standard_error=errors)
    orders = [
        each.records["term_estimates"].query("selected")["order"].to_numpy() for each in estimates
    ]
    own = [{"terms": len(each), "order": each.max(initial=0)} for each in orders]
    return with_records(tables, estimates, groups, {"observed_cells": len(logs)}, own)


def _draws(tables: WideTables, estimates: list[WideEstimate]) -> dict[str, xr.Dataset]:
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
        "posterior": largest_coefficients(posterior, max(1, TRACES - len(estimates))),
        "sample_stats": by_library("lp"),
        "latent": latent,
    }


def contrast_names(factors: Factors, term: Term) -> list[str]:
    """A name for each coefficient of a term, whose axes may be in any order."""
    widths, name = [factors.shape[factor] - 1 for factor in term], factors.label(term)
    if max(widths) == 1:
        return [name]
    degrees = np.array(list(np.ndindex(*widths)))[:, np.argsort(term)] + 1
    return [f"{name}[{','.join(map(str, row))}]" for row in degrees]


def term_size(coefficients: np.ndarray) -> np.ndarray:
    """Along the last axis, one term's coefficient, or their norm if it has several."""
    return (
        coefficients[..., 0]
        if coefficients.shape[-1] == 1
        else np.linalg.norm(coefficients, axis=-1)
    )
