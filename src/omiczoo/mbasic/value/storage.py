"""Between the arrays of a fit by value and its labelled groups."""

from typing import Any

import numpy as np
import pandas as pd

from omiczoo.inference.mbasic.value.e_step import Units
from omiczoo.inference.mbasic.value.procedure import Outcome
from omiczoo.inference.trees import take
from omiczoo.mbasic.prepare import Prepared
from omiczoo.mbasic.settings import MBASICSettings
from omiczoo.mbasic.storage import METRICS, assemble, criteria
from omiczoo.models.mbasic.value.density import Parameters, Spec
from omiczoo.models.mbasic.value.mixture import singleton_nodes
from omiczoo.results.labelled import DRAW, Groups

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
