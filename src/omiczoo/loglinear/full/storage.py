"""Lay the estimates for full tables out in the groups that a fit stores."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float

from omiczoo.loglinear.full.tables import FullTables
from omiczoo.loglinear.storage import TRACES, largest_coefficients, with_records
from omiczoo.models.loglinear.full.design import Terms
from omiczoo.results.labelled import draw_coordinates

_ALL_LISTED = 4096  # coefficients; a larger model lists only the terms that it uses


class FullEstimate(NamedTuple):
    coefficients: Float[np.ndarray, "chain draw coefficient"]
    probabilities: Float[np.ndarray, " cell"]
    selected: Bool[np.ndarray, " term"]
    per_term: dict[str, np.ndarray]  # more columns for the table of terms
    per_draw: dict[str, dict[str, np.ndarray]]  # by group: (chain, draw) or (chain, draw, term)
    records: dict[str, pd.DataFrame]  # by group
    metrics: dict[str, Any]
    converged: bool
    warnings: list[str]


def assemble(
    tables: FullTables, terms: Terms, estimates: list[FullEstimate]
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
    return with_records(tables, estimates, groups, {"cells": tables.design.cells}, own)


def _draws(
    tables: FullTables,
    terms: Terms,
    listed: np.ndarray,
    names: list[str],
    estimates: list[FullEstimate],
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
    room = max(1, TRACES // len(estimates) - len(posterior) + 1)
    return groups | {
        "posterior": largest_coefficients(posterior, room),
        "latent": groups["latent"].assign(coefficient=posterior["coefficient"]),
    }


def _summaries(
    tables: FullTables, terms: Terms, listed: np.ndarray, estimates: list[FullEstimate]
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


def term_sizes(terms: Terms, coefficients: np.ndarray) -> np.ndarray:
    """Along the last axis, each term's coefficient, or their norm if it has several."""
    norms = np.sqrt(terms.totals(coefficients**2))
    return np.where(terms.widths == 1, coefficients[..., terms.starts], norms) + 0.0  # no −0
