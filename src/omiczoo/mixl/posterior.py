"""The posterior of a fitted MIX_L model, by NUTS or by minibatch variational inference."""

from typing import Any

import numpy as np
import xarray as xr

from omiczoo.core.posterior import Sampling
from omiczoo.execution.resources import check_memory
from omiczoo.inference.gradient import Draws
from omiczoo.inference.mixl.relabelling import align
from omiczoo.inference.runtime import Run
from omiczoo.inference.trees import take
from omiczoo.mixl.storage import parameter_groups, stored_mixtures, stored_model
from omiczoo.models.mixl.gaussians import Gaussians, Parameters, from_gaussians, to_gaussians
from omiczoo.models.mixl.program import program, to_sites
from omiczoo.models.mixl.structure import Structure
from omiczoo.results.labelled import Groups


def sample_posterior(
    groups: Groups, arguments: dict[str, Any], sampling: Sampling, run: Run
) -> tuple[Draws, dict[str, xr.Dataset]]:
    """The sampler's draws, and the EM fit's groups with those draws in place of its estimate."""
    estimate = take(stored_mixtures(groups), 0)
    genes, size = arguments["genes"], estimate.covariances.size
    rows = genes if sampling.method == "nuts" else min(genes, sampling.batch_size)
    per_gene = estimate.means.size if arguments["gaps"] is None else size
    check_memory(
        64 * (rows * per_gene + sampling.chains * sampling.draws * size + size**2 // 4), run
    )
    start = to_sites(arguments["layout"], from_gaussians(estimate))
    draws = sampling.draw(program, arguments, start, run, plate="genes", rows=genes)

    mixtures = _aligned(draws, estimate, stored_model(groups)[0])
    return draws, dict(groups) | parameter_groups(mixtures, groups["constant_data"])


def _aligned(result: Draws, estimate: Gaussians, structure: Structure) -> Gaussians:
    sites, shape = result.values, result.values["mean"].shape[:2]
    weights = sites.get("weight", np.ones((*shape, 1)))[..., : structure.leaves]
    draws = to_gaussians(Parameters(weights, sites["mean"], sites["whitening"], sites["variance"]))
    flat = Gaussians(*(part.reshape(-1, *part.shape[2:]) for part in draws))
    orders = align(flat, estimate, structure)
    flat = take(flat, (np.arange(len(orders))[:, None], orders))
    return Gaussians(*(part.reshape(*shape, *part.shape[1:]) for part in flat))
