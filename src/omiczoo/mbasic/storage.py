"""The data and their labels, as a fit of either form stores them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from omiczoo.inference.mbasic.observations import Observations
from omiczoo.mbasic.offsets import Terms, exposure
from omiczoo.mbasic.prepare import Prepared
from omiczoo.mbasic.settings import MBASICSettings
from omiczoo.models.mbasic.cells import Cells, Design
from omiczoo.models.mbasic.value.density import Spec
from omiczoo.results.labelled import Groups, draw_coordinates, table_group

METRICS = ("log_likelihood", "parameters", "bic", "aic", "clusters", "iterations")
_DESIGN = ("control_mean", "control_weight", "ceiling")  # the fields of `Design` after the first


def assemble(
    model: MBASICSettings,
    prepared: Prepared,
    variables: Mapping[str, Mapping[str, Any]],
    labels: Mapping[str, Any],
    replicates: pd.DataFrame,
) -> Groups:
    """Add the data and their labels, and put samples and conditions back in the sheet's order."""
    values = prepared.observations.cells.value
    values = values + np.float32(1) if prepared.first_state else values
    variables = {
        **variables,
        "observed_data": {"values": (("locus", "sample"), values.T)},
        "constant_data": _of_data(prepared) | dict(variables["constant_data"]),
    }
    labels = {
        **labels,
        **draw_coordinates(1, 1),
        "locus": prepared.ids.to_numpy(object),
        "sample": prepared.samples,
        "condition": prepared.conditions,
        "column": list(prepared.sheet.columns),
        "annotation": list(prepared.annotation.columns),
        "state": np.arange(model.states) + 1,
        "model": np.arange(len(variables["search"]["chosen"][1])) + 1,
    }
    order = {
        "sample": list(prepared.sheet.index),
        "condition": prepared.order,
    }
    groups = {}
    for name, contents in variables.items():
        group = xr.Dataset(contents)
        group = group.assign_coords({dim: labels[dim] for dim in labels if dim in group.dims})
        moved = {d: to for d, to in order.items() if d in group.dims and to != list(labels[d])}
        groups[name] = group.sel(moved)
    groups["posterior"].attrs["kind"] = "point estimate"
    if len(replicates):
        position = replicates["condition"].map(order["condition"].index)
        groups["replicates"] = table_group(replicates.iloc[position.argsort(kind="stable")], "pair")
    return groups


def criteria(
    clusters: Sequence[int], log_likelihood: Any, parameters: Any, sample_size: int
) -> dict[str, np.ndarray]:
    log_likelihood, parameters = np.array(log_likelihood, float), np.array(parameters)
    return {
        "clusters": np.array(clusters),
        "log_likelihood": log_likelihood,
        "parameters": parameters,
        "bic": np.log(sample_size) * parameters - 2 * log_likelihood,
        "aic": 2 * parameters - 2 * log_likelihood,
    }


def read_covariate(groups: Groups) -> str | None:
    return next((name for name in ("control", "totals") if name in groups["constant_data"]), None)


def read_spec(settings: MBASICSettings, groups: Groups) -> Spec:
    return settings._spec(read_covariate(groups))


def read_observations(groups: Groups) -> Observations:
    constants, covariate = groups["constant_data"], read_covariate(groups)
    condition = constants.indexes["condition"].get_indexer(
        pd.Index(constants["sample_condition"].values)
    )
    fixed = (constants[name].values if name in constants else None for name in _DESIGN)
    values = groups["observed_data"]["values"].values.T - int(constants["first_state"])
    scaling = exposure(read_terms(groups), read_annotation(groups))
    cells = Cells(values, constants[covariate].values.T if covariate else None, scaling)
    return Observations(cells, Design(condition, *fixed))


def read_terms(groups: Groups) -> Terms:
    constants = groups["constant_data"]
    names = (f"term_{field}" for field in Terms._fields)
    return Terms(*(constants[name].values if name in constants else np.zeros(0) for name in names))


def read_annotation(groups: Groups) -> pd.DataFrame:
    """The columns that the terms name, with the loci in order but not labelled."""
    if "locus_annotation" not in (constants := groups["constant_data"]):
        return pd.DataFrame()
    return pd.DataFrame(
        constants["locus_annotation"].values, columns=constants["annotation"].values
    )


def read_coordinates(groups: Groups) -> pd.DataFrame | None:
    if "start" not in (constants := groups["constant_data"]):
        return None
    chrom = constants["chrom_name"].values[constants["chrom"].values]
    columns = {"chrom": chrom, "start": constants["start"].values, "end": constants["stop"].values}
    return pd.DataFrame(columns, pd.Index(constants["locus"].values.tolist(), name="id"))


def _of_data(prepared: Prepared) -> dict[str, Any]:
    cells, design = prepared.observations
    constants: dict[str, Any] = {
        "sample_condition": ("sample", np.array(prepared.conditions)[design.condition]),
        "sheet": (("sample", "column"), prepared.sheet.loc[prepared.samples].to_numpy(str)),
        "condition": prepared.conditions,
        "first_state": ((), prepared.first_state),
        "excluded": ((), prepared.excluded),
    }
    if prepared.covariate:
        constants[prepared.covariate] = ("locus", "sample"), cells.covariate.T
    fixed = zip(_DESIGN, design[1:], strict=True)
    constants |= {name: ("sample", values) for name, values in fixed if values is not None}
    if len(prepared.terms.column):
        for field, values in prepared.terms._asdict().items():
            constants[f"term_{field}"] = ("term", "sample")[: values.ndim], values
        constants["locus_annotation"] = ("locus", "annotation"), prepared.annotation.to_numpy()
    if (loci := prepared.coordinates) is not None:
        codes, names = pd.factorize(loci["chrom"].astype(str))
        constants["chrom_name"] = "chromosome", names.to_numpy(str)
        # "end" is taken, by the two ends of a parameter's limits.
        parts = {"chrom": codes, "start": loci["start"], "stop": loci["end"]}
        constants |= {name: ("locus", np.asarray(part)) for name, part in parts.items()}
    return constants
