"""The posterior around a fit by value, by NUTS or SVI on the NumPyro program."""

from typing import Any

import numpy as np
import xarray as xr

from omiczoo.core.posterior import Sampled, Sampling
from omiczoo.execution.resources import check_memory
from omiczoo.inference.gradient import Draws
from omiczoo.inference.mbasic.value.e_step import pointwise
from omiczoo.inference.mbasic.value.layout import place
from omiczoo.inference.relabelling import match_labels
from omiczoo.inference.runtime import Run
from omiczoo.mbasic import prediction
from omiczoo.mbasic.settings import SCALABLE, MBASICSettings
from omiczoo.mbasic.storage import read_covariate, read_observations, read_spec
from omiczoo.mbasic.value.prediction import average
from omiczoo.mbasic.value.storage import parameter_variables, read_parameters, unit_variables
from omiczoo.models.mbasic.program import program
from omiczoo.models.mbasic.value.density import Parameters, Spec
from omiczoo.results.labelled import Groups, draw_coordinates, scalars
from omiczoo.validation.errors import InputError

_SPREAD = 2.0
_MOST_POINTWISE = 10**8  # log-likelihoods; beyond this they would dwarf the rest of the result


def sample(settings: MBASICSettings, groups: Groups, sampling: Sampling, run: Run) -> Sampled:
    _check(settings)
    estimate, arguments = (
        _estimate(read_spec(settings, groups), groups),
        program_arguments(settings, groups),
    )
    start = _start(estimate, arguments)
    size = sum(np.size(value) for value in start.values())
    check_memory(
        8 * size * (8 * size + 6 * sampling.chains * sampling.draws), run, "This posterior"
    )
    draws = sampling.draw(program, arguments, start, run, plate="locus", rows=arguments["loci"])
    groups = _groups(settings, groups, _aligned(draws, estimate, arguments["ties"]), run)
    # The last state's probability follows from the others.
    return Sampled(draws, groups, scalars(groups["posterior"].isel(state=slice(-1))))


def _check(settings: MBASICSettings) -> None:
    if settings.method != "joint" or settings.singletons == "free":
        raise InputError(
            "The posterior is that of the joint model, with each singleton's probabilities summed "
            "out. Fit with method='joint', and with singletons='integrated' or 'none'."
        )
    prediction.require_code(settings)


def _estimate(spec: Spec, groups: Groups) -> Parameters:
    draws = read_parameters(spec, groups)
    return Parameters(*(leaf.mean(axis=0) for leaf in draws[:4]))


def program_arguments(settings: MBASICSettings, groups: Groups) -> dict[str, Any]:
    """Each sample's priors are centred between its fitted states."""
    (cells, design), emission = read_observations(groups), read_spec(settings, groups).emission
    constants, theta = groups["constant_data"], _estimate(read_spec(settings, groups), groups).theta
    arguments = {
        "values": cells.value.T.astype(float),
        "condition": tuple(design.condition.tolist()),
        "clusters": constants.sizes["cluster"],
        "loci": cells.value.shape[1],
        "family": emission.family,
        "components": emission.components,
        "min_count": emission.minimum,
        "singletons": settings.singletons != "none",
        "ties": constants["tie_group"].values,
        "control_mean": design.typical,
        "control_weight": design.control_weight,
        "ceiling": design.ceiling,
        "exposure": None if cells.exposure is None else cells.exposure.T.astype(float),
    }
    if covariate := read_covariate(groups):
        arguments[covariate] = cells.covariate.T.astype(float)
    if len(theta):
        centre, span = theta.mean(axis=-1, keepdims=True), np.ptp(theta, axis=-1, keepdims=True)
        if settings.family in SCALABLE:
            # All are exponentiated, a scale twice over, so wider priors give absurd counts.
            spread = np.broadcast_to(
                np.array(emission.family.prior)[:, 1, None, None], span.shape
            ).copy()
            spread[0] = np.maximum(span[0] / 2, 0.75)
        else:
            # A real parameter has the data's units. The others are logarithms or log-odds.
            real = np.array([kind == "real" for kind in emission.family.parameters.values()])
            spread = np.maximum(
                span, np.where(real[:, None, None], np.abs(centre) + 1e-12, _SPREAD)
            )
        limits = constants["limit"].values
        arguments |= {"centre": centre, "spread": spread, "limits": limits}
    return arguments


def _start(estimate: Parameters, arguments: dict[str, Any]) -> dict[str, Any]:
    """The EM fit, moved off the boundary by as much as the flat priors would move it."""
    clusters, members = len(estimate.profiles), estimate.weights * arguments["loci"]

    def smooth(counts: np.ndarray) -> np.ndarray:
        return (counts + 1) / (counts + 1).sum(axis=-1, keepdims=True)

    counts = np.zeros_like(estimate.profiles)
    at = np.arange(clusters)[:, None], arguments["ties"]
    np.add.at(counts, at, members[:clusters, None, None] * estimate.profiles)
    start = {"untied": smooth(counts)}
    if clusters > 1:
        start["cluster_weights"] = smooth(members[:clusters])
    if arguments["singletons"]:
        start["singleton_share"] = smooth(np.add.reduceat(members, [0, clusters]))[1]
        start["node_weights"] = smooth(members[clusters:])
    if len(estimate.theta):
        start["standardised"] = (estimate.theta - arguments["centre"]) / arguments["spread"]
    if max(arguments["components"]) > 1:
        start["amounts"] = 2 * estimate.shares + 1e-3
    return start


def _aligned(draws: Draws, estimate: Parameters, ties: np.ndarray) -> Parameters:
    """Give each draw's clusters the labels of the nearest fitted clusters with the same ties."""
    profiles, weights = draws.values["profiles"], draws.values["weights"].copy()
    # Of a squared distance, only the cross term depends on the matching.
    order = match_labels(-np.einsum("pks,cdjks->cdpj", estimate.profiles, profiles), ties)
    profiles = np.take_along_axis(profiles, order[..., None, None], axis=2)
    weights[..., : len(ties)] = np.take_along_axis(weights, order, axis=2)
    theta, shares = (
        draws.values.get(name, np.broadcast_to(fixed, (*profiles.shape[:2], *fixed.shape)))
        for name, fixed in (("theta", estimate.theta), ("shares", estimate.shares))
    )
    return Parameters(theta, shares, profiles, weights)


def _groups(
    settings: MBASICSettings, groups: Groups, aligned: Parameters, run: Run
) -> dict[str, xr.Dataset]:
    spec, groups, observations = (
        read_spec(settings, groups),
        dict(groups),
        read_observations(groups),
    )
    shape = aligned.weights.shape[:2]
    coordinates = draw_coordinates(*shape)
    labelled = groups["posterior"].coords.assign(coordinates)
    groups["posterior"] = xr.Dataset(parameter_variables(spec, aligned), labelled)
    units = average(settings, groups, observations, run)
    groups["estimates"] = groups["estimates"].assign(unit_variables(units))
    # Stored rather than derived, so that LOO needs no code of a user's family.
    if np.prod(shape) * observations.units <= _MOST_POINTWISE:
        data = place(spec.emission, observations, aligned.profiles.shape[2], run)
        values = data.rows.join(pointwise(spec, data, run.cast(read_parameters(spec, groups))))
        variable = ("chain", "draw", "locus"), values.reshape(*shape, -1)
        loci = {"locus": groups["estimates"]["locus"]}
        groups["log_likelihood"] = xr.Dataset({"values": variable}, coordinates | loci)
    return groups
