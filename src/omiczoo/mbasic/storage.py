"""Between the kernels' arrays and the labelled groups that an MBASIC fit stores."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from omiczoo.inference.mbasic.e_step import Units
from omiczoo.inference.mbasic.layout import Observations
from omiczoo.inference.mbasic.procedure import Outcome
from omiczoo.inference.trees import take
from omiczoo.mbasic.offsets import Terms, exposure
from omiczoo.mbasic.prepare import Prepared, condition_order
from omiczoo.mbasic.settings import MBASICSettings
from omiczoo.models.mbasic.density import Parameters, Spec
from omiczoo.models.mbasic.emission import Cells, Design
from omiczoo.models.mbasic.mixture import singleton_nodes
from omiczoo.results.labelled import DRAW, Groups, draw_coordinates, table_group

METRICS = ("log_likelihood", "parameters", "bic", "aic", "clusters", "iterations")
_DESIGN = ("control_mean", "control_weight", "ceiling")  # the fields of `Design` after the first
_EMISSION = ("parameter", "sample", "component")


def lay_out(
    model: MBASICSettings, prepared: Prepared, outcome: Outcome, replicates: pd.DataFrame
) -> tuple[Groups, dict[str, Any]]:
    """The groups and the metrics of a fit by value."""
    spec, parameters = model._spec(prepared.covariate), outcome.parameters
    estimates = unit_variables(outcome.units)
    if parameters.own is not None:
        estimates["own_probability"] = ("locus", "state"), parameters.own.T.astype(float)
    if model.method.startswith("se-") and outcome.first_stage:
        prevalence = outcome.first_stage.solution.state.parameters.profiles[0]
        estimates["prevalence"] = ("condition", "state"), prevalence.astype(float)
    search = _search(model, prepared, outcome)
    variables = {
        "posterior": parameter_variables(
            spec, take(take(parameters._replace(own=None), None), None)
        ),
        "estimates": estimates,
        "constant_data": _constants(model, prepared, outcome),
        "search": search,
    }
    emission = spec.emission
    labels = {
        "cluster": np.arange(len(outcome.ties)) + 1,
        "component": np.arange(len(emission.state_of)) + 1,
        "parameter": list(emission.family.parameters),
        "node": [" ".join(f"{p:.3f}" for p in node) for node in singleton_nodes(emission.states)],
        "end": ["lower", "upper"],
    }
    groups = assemble(model, prepared, variables, labels, replicates)
    metrics = {name: search[name][1][outcome.chosen] for name in METRICS}
    alone = parameters.weights[len(parameters.profiles) :].sum()
    return groups, metrics | {"singleton_share": alone, "sample_size": prepared.measured}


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
        "condition": condition_order(prepared, model.condition),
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


def unit_variables(units: Units) -> dict[str, Any]:
    membership = np.exp(units.log_membership.astype(float))
    return {
        "membership": (("locus", "cluster"), membership[:-1].T),
        "singleton": ("locus", np.minimum(membership[-1], 1)),
        "state_probability": (("locus", "condition", "state"), np.moveaxis(units.states, -1, 0)),
        "signal": (("locus", "condition"), units.signal.T),
    }


def parameter_variables(spec: Spec, draws: Parameters) -> dict[str, Any]:
    """The `posterior` group's variables, from parameters with leading (chain, draw) axes."""
    clusters, weights = draws.profiles.shape[2], draws.weights.astype(float)
    variables = {
        "weight": ((*DRAW, "cluster"), weights[..., :clusters]),
        "profile": ((*DRAW, "cluster", "condition", "state"), draws.profiles.astype(float)),
    }
    if spec.singleton_groups:
        variables["singleton_share"] = DRAW, weights[..., clusters:].sum(axis=-1)
    if spec.singletons == "integrated":
        variables["node_weight"] = (*DRAW, "node"), weights[..., clusters:]
    if spec.emission.family.parameters:
        natural = spec.emission.family.constrain(np.moveaxis(draws.theta, 2, 0))
        variables["distribution"] = (*DRAW, *_EMISSION), np.stack(natural, axis=2, dtype=float)
    if spec.emission.mixed:
        variables["component_share"] = (*DRAW, *_EMISSION[1:]), draws.shares.astype(float)
    return variables


def read_parameters(spec: Spec, groups: Groups) -> Parameters:
    """The inverse of `parameter_variables`, with the draws of all chains along one first axis."""
    posterior = groups["posterior"]
    draws = {name: x.values.reshape(-1, *x.shape[2:]) for name, x in posterior.data_vars.items()}
    count, samples = len(draws["weight"]), groups["observed_data"].sizes["sample"]
    shape = samples, len(spec.emission.state_of)
    theta = np.zeros((count, 0, *shape))
    if "distribution" in draws:
        theta = spec.emission.family.unconstrain(draws["distribution"].swapaxes(0, 1)).swapaxes(
            0, 1
        )
    alone = draws.get("node_weight", draws.get("singleton_share", np.zeros((count, 0))))
    weights = np.column_stack([draws["weight"], alone])
    shares = draws.get("component_share", np.ones((count, *shape)))
    return Parameters(theta, shares, draws["profile"], weights)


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


def _constants(model: MBASICSettings, prepared: Prepared, outcome: Outcome) -> dict[str, Any]:
    constants: dict[str, Any] = {
        "tie": ("cluster", _tie_names(model, prepared, outcome.ties)),
        "tie_group": (("cluster", "condition"), outcome.ties),
    }
    if outcome.limits.size:
        constants["limit"] = ("end", *_EMISSION), outcome.limits
    return constants


def _tie_names(model: MBASICSettings, prepared: Prepared, ties: np.ndarray) -> np.ndarray:
    names = {
        tuple(tie): name for tie, name in zip(prepared.ties[::-1], model.tie[::-1], strict=True)
    }
    return np.array([names.get(tuple(tie), "") for tie in ties])


def _search(model: MBASICSettings, prepared: Prepared, outcome: Outcome) -> dict[str, Any]:
    solutions = [tried.solution for tried in outcome.tried]
    # These were estimated before EM: each covariate's curves, and the controls' weights.
    before = len(prepared.samples) * np.count_nonzero(prepared.terms.power)
    if model.control_weight is None and prepared.observations.design.control_weight is not None:
        before += len(prepared.samples)
    index = np.arange(len(solutions))
    columns = {
        "phase": 1 + (index >= len(model.clusters)),
        **criteria(
            [tried.clusters for tried in outcome.tried],
            [solution.log_likelihood for solution in solutions],
            [tried.parameters + before for tried in outcome.tried],
            prepared.measured,
        ),
        "iterations": [int(solution.iterations) for solution in solutions],
        "converged": [bool(solution.converged) for solution in solutions],
        "chosen": index == outcome.chosen,
    }
    search = {name: ("model", np.asarray(column)) for name, column in columns.items()}
    if model.tie:
        names = [_tie_names(model, prepared, solution.state.ties) for solution in solutions]
        tied = np.array(names)[..., None] == np.array(model.tie)
        search["tied"] = ("model", "tie_column"), tied.sum(axis=1)  # type: ignore[assignment]
    return search | {"trace": ("step", solutions[outcome.chosen].trace)}
