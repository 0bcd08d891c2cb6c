"""Between the kernels' arrays and the labelled groups that an MBASIC fit stores."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from omiczoo.inference.mbasic.e_step import Units
from omiczoo.inference.mbasic.layout import Observations
from omiczoo.inference.mbasic.procedure import Outcome
from omiczoo.inference.trees import take
from omiczoo.mbasic.prepare import Prepared, condition_order
from omiczoo.mbasic.settings import MBASICSettings
from omiczoo.models.mbasic.density import Design, Parameters, Spec
from omiczoo.models.mbasic.emission import Cells
from omiczoo.models.mbasic.mixture import singleton_nodes
from omiczoo.results.labelled import DRAW, Groups, draw_coordinates

_EMISSION = ("parameter", "sample", "component")


def lay_out(
    model: MBASICSettings, prepared: Prepared, outcome: Outcome
) -> tuple[Groups, dict[str, Any]]:
    """The groups, with samples and conditions back in the sheet's order, and the metrics."""
    spec, parameters = model._spec(prepared.covariate), outcome.parameters
    estimates = unit_variables(outcome.units)
    if parameters.own is not None:
        estimates["own_probability"] = ("locus", "state"), parameters.own.T.astype(float)
    if model.method.startswith("se-") and outcome.first_stage:
        prevalence = outcome.first_stage.solution.state.parameters.profiles[0]
        estimates["prevalence"] = ("condition", "state"), prevalence.astype(float)
    values = prepared.observations.cells.value
    values = values + np.float32(1) if prepared.first_state else values
    search = _search(model, prepared, outcome)
    variables = {
        "posterior": parameter_variables(
            spec, take(take(parameters._replace(own=None), None), None)
        ),
        "estimates": estimates,
        "observed_data": {"values": (("locus", "sample"), values.T)},
        "constant_data": _constants(model, prepared, outcome),
        "search": search,
    }
    labels = _labels(spec, prepared, outcome)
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
    names = "log_likelihood", "parameters", "bic", "aic", "clusters", "iterations"
    metrics = {name: search[name][1][outcome.chosen] for name in names}
    alone = parameters.weights[len(parameters.profiles) :].sum()
    return groups, metrics | {"singleton_share": alone, "sample_size": prepared.measured}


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
    typical = constants["control_mean"].values if covariate == "control" else None
    values = groups["observed_data"]["values"].values.T - int(constants["first_state"])
    cells = Cells(values, constants[covariate].values.T if covariate else None)
    return Observations(cells, Design(condition, typical))


def _constants(model: MBASICSettings, prepared: Prepared, outcome: Outcome) -> dict[str, Any]:
    cells, design = prepared.observations
    constants = {
        "sample_condition": ("sample", np.array(prepared.conditions)[design.condition]),
        "sheet": (("sample", "column"), prepared.sheet.loc[prepared.samples].to_numpy(str)),
        "first_state": ((), prepared.first_state),
        "tie": ("cluster", _tie_names(model, prepared, outcome.ties)),
        "tie_group": (("cluster", "condition"), outcome.ties),
    }
    if prepared.covariate:
        constants[prepared.covariate] = ("locus", "sample"), cells.covariate.T
    if design.typical is not None:
        constants["control_mean"] = "sample", design.typical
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
    likelihood = np.array([solution.log_likelihood for solution in solutions], float)
    parameters = np.array([tried.parameters for tried in outcome.tried])
    index = np.arange(len(solutions))
    columns = {
        "phase": 1 + (index >= len(model.clusters)),
        "clusters": [tried.clusters for tried in outcome.tried],
        "log_likelihood": likelihood,
        "parameters": parameters,
        "bic": np.log(prepared.measured) * parameters - 2 * likelihood,
        "aic": 2 * parameters - 2 * likelihood,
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


def _labels(spec: Spec, prepared: Prepared, outcome: Outcome) -> dict[str, Any]:
    emission = spec.emission
    return {
        **draw_coordinates(1, 1),
        "locus": prepared.ids.to_numpy(object),
        "sample": prepared.samples,
        "condition": prepared.conditions,
        "column": list(prepared.sheet.columns),
        "cluster": np.arange(len(outcome.ties)) + 1,
        "state": np.arange(emission.states) + 1,
        "component": np.arange(len(emission.state_of)) + 1,
        "parameter": list(emission.family.parameters),
        "node": [" ".join(f"{p:.3f}" for p in node) for node in singleton_nodes(emission.states)],
        "end": ["lower", "upper"],
        "model": np.arange(len(outcome.tried)) + 1,
    }
