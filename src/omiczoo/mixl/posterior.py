"""The posterior of a fitted MIX_L model, by NUTS or by minibatch variational inference."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from omiczoo.core.posterior import Sampled, Sampling
from omiczoo.execution.resources import check_memory
from omiczoo.inference.gradient import Draws
from omiczoo.inference.mixl.alignment import align
from omiczoo.inference.runtime import Run
from omiczoo.inference.trees import take
from omiczoo.mixl.groups import assignment_group, parameter_groups, stored_mixtures, stored_model
from omiczoo.models.mixl.density import Gaussians, Parameters, from_gaussians, to_gaussians
from omiczoo.models.mixl.program import program, to_sites
from omiczoo.results.labelled import scalars

if TYPE_CHECKING:
    from omiczoo.mixl.fit import MixLFit


def sample_posterior(fit: "MixLFit", sampling: Sampling, run: Run) -> Sampled:
    estimate, arguments = take(stored_mixtures(fit.groups), 0), fit.program_arguments()
    genes, size = arguments["genes"], estimate.covariances.size
    rows = genes if sampling.method == "nuts" else min(genes, sampling.batch_size)
    per_gene = estimate.means.size if arguments["gaps"] is None else size
    check_memory(
        64 * (rows * per_gene + sampling.chains * sampling.draws * size + size**2 // 4), run
    )
    start = to_sites(arguments["layout"], from_gaussians(estimate))
    draws = sampling.draw(program, arguments, start, run, plate="genes", rows=genes)

    mixtures = _aligned(draws, estimate, fit)
    groups = dict(fit.groups) | parameter_groups(mixtures, fit.groups["constant_data"])
    probabilities = replace(fit, groups=groups)._probabilities(fit._values)
    estimates = assignment_group(probabilities, groups["observed_data"]["id"].values)
    return Sampled(draws, groups | {"estimates": estimates}, scalars(groups["posterior"]))


def _aligned(result: Draws, estimate: Gaussians, fit: "MixLFit") -> Gaussians:
    sites, shape = result.values, result.values["mean"].shape[:2]
    weights = sites.get("weight", np.ones((*shape, 1)))
    draws = to_gaussians(Parameters(weights, sites["mean"], sites["whitening"], sites["variance"]))
    flat = Gaussians(*(part.reshape(-1, *part.shape[2:]) for part in draws))
    orders = align(flat, estimate, stored_model(fit.groups)[0])
    flat = take(flat, (np.arange(len(orders))[:, None], orders))
    return Gaussians(*(part.reshape(*shape, *part.shape[1:]) for part in flat))
