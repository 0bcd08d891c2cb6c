"""The posterior of a pattern fit's mixture, given each locus's levels, by NUTS or SVI."""

from typing import Any

import numpy as np
import xarray as xr

from omiczoo.core.posterior import Sampled, Sampling
from omiczoo.execution.resources import check_memory
from omiczoo.inference.gradient import Draws
from omiczoo.inference.mbasic.pattern import procedure
from omiczoo.inference.mbasic.pattern.levels import estimate_levels, scaling
from omiczoo.inference.relabelling import match_labels
from omiczoo.inference.runtime import Run
from omiczoo.mbasic.pattern.storage import MIXTURE, locus_variables, read_fitted
from omiczoo.mbasic.settings import MBASICSettings
from omiczoo.mbasic.storage import read_observations
from omiczoo.models.mbasic.pattern.density import Mixture, allowed_scales
from omiczoo.models.mbasic.pattern.program import SCALE_ODDS
from omiczoo.models.mbasic.program import program
from omiczoo.results.labelled import DRAW, Groups, draw_coordinates, scalars
from omiczoo.validation.errors import InputError


def program_arguments(settings: MBASICSettings, groups: Groups) -> dict[str, Any]:
    fitted, observations = read_fitted(groups), read_observations(groups)
    baseline, constants = groups["estimates"]["baseline"].values, groups["constant_data"]
    levels = estimate_levels(settings._logged, fitted.noise, observations).levels
    return {
        "values": observations.cells.value.T.astype(float),
        "condition": tuple(observations.design.condition.tolist()),
        "clusters": len(fitted.mixture.weights) - 2,
        "loci": observations.units,
        "family": settings.family,
        "singletons": settings.singletons != "none",
        "cluster_by": "pattern",
        "fold_change": settings.fold_change,
        "exposure": scaling(fitted.noise, observations).T,
        "centre": float(baseline.mean()),
        "spread": max(float(baseline.std()), 0.1),
        "levels": np.stack([levels.mean.T, levels.precision.T]),
        "anchors": constants["anchor"].values if "anchor" in constants else None,
    }


def sample(settings: MBASICSettings, groups: Groups, sampling: Sampling, run: Run) -> Sampled:
    fitted = read_fitted(groups)
    if fitted.cells is not None:
        raise InputError(
            "This fit was saved in format 2, whose clusters are not its mixture's groups. Fit it "
            "again, and call posterior() on that."
        )
    arguments = program_arguments(settings, groups)
    each = 100 * fitted.mixture.scale_weights.shape[1] * sum(fitted.mixture.centres.shape)
    check_memory(each * arguments["loci"], run, "This posterior")
    start = sites(fitted.mixture, arguments)
    draws = sampling.draw(program, arguments, start, run, plate="locus", rows=arguments["loci"])
    groups = _groups(settings, groups, _aligned(draws, fitted.mixture), run)
    return Sampled(draws, groups, scalars(groups["posterior"][["weight", "mean_change"]]))


def sites(mixture: Mixture, arguments: dict[str, Any]) -> dict[str, Any]:
    """The EM fit, moved off the boundary by as much as the flat priors would move it."""
    loci, allowed = arguments["loci"], allowed_scales(arguments["fold_change"])
    members = loci * mixture.weights[: arguments["clusters"] + 1 + arguments["singletons"]] + 1
    by_kind = loci * np.r_[mixture.weights[:-2].sum(), mixture.weights[-2:]]
    amounts = allowed * (by_kind[:, None] * mixture.scale_weights + 1) / SCALE_ODDS
    amounts = np.where(allowed, amounts, (amounts.sum(axis=1) / allowed.sum(axis=1))[:, None])
    return {
        "centres": mixture.centres[:-2],
        "group_weights": members / members.sum(),
        "scale_amounts": amounts / amounts.sum(axis=1, keepdims=True),
    }


def _aligned(draws: Draws, estimate: Mixture) -> Mixture:
    """Keep the fit's labels, and leave out any class that it does not have."""
    centres, weights, scales = (draws.values[f"mixture_{name}"] for name in Mixture._fields)
    kinds = np.maximum(np.arange(len(estimate.weights)), len(estimate.weights) - 3)[:, None]
    order = match_labels(-np.einsum("pk,cdjk->cdpj", estimate.centres, centres), kinds)
    weights = np.take_along_axis(weights, order, axis=2) * (estimate.weights > 0)
    centres = np.take_along_axis(centres, order[..., None], axis=2)
    return Mixture(centres, weights / weights.sum(axis=-1, keepdims=True), scales)


def _groups(
    settings: MBASICSettings, groups: Groups, drawn: Mixture, run: Run
) -> dict[str, xr.Dataset]:
    """The noise stays as it was fitted, and so do the profiles, which describe the members."""
    point, groups = groups["posterior"].isel(chain=0, draw=0, drop=True), dict(groups)
    classes = point.sizes["cluster"]
    variables = {
        "weight": ((*DRAW, "cluster"), drawn.weights[..., :classes]),
        "mean_change": ((*DRAW, "cluster", "condition"), drawn.centres[:, :, :classes] / np.log(2)),
        **{
            name: ((*DRAW, *dims), x)
            for (name, dims), x in zip(MIXTURE.items(), drawn, strict=True)
        },
    }
    if "singleton_share" in point:
        variables["singleton_share"] = DRAW, drawn.weights[..., -1]
    coordinates = draw_coordinates(*drawn.weights.shape[:2])
    groups["posterior"] = (
        point.drop_attrs().expand_dims(coordinates).copy(deep=True).assign(variables)
    )
    given = settings._logged, settings.fold_change, read_fitted(groups), read_observations(groups)
    loci, _ = procedure.apply(*given, run)
    groups["estimates"] = groups["estimates"].assign(locus_variables(loci, classes))
    return groups
