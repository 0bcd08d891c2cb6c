from dataclasses import replace
from functools import partial

from numpyro import handlers

import omiczoo as oz
from omiczoo.inference.mixl.problem import make_problem
from omiczoo.inference.runtime import Run
from omiczoo.mixl.storage import stored_model
from omiczoo.models.mixl.gaussians import Gaussians, from_gaussians, to_gaussians
from omiczoo.models.mixl.program import program, to_sites
from tests.case import Case


def example(seed, cluster_by="value", **settings):
    made = oz.simulate("mixl", seed=seed, cluster_by=cluster_by)
    return made.data, made.truth, replace(made.model, **settings)


def densities(fit):
    """The objective of the EM kernel, at the estimate and beside it."""
    arguments, ours, theirs = fit.program_arguments(), [], []
    problem = make_problem(
        arguments["values"],
        stored_model(fit.groups)[1],
        Run(),
        max(fit.settings.clusters),
        fit._form.kernel,
        background=arguments["layout"].variant.background,
    )
    (centre, scale), mixture = problem.units, fit.groups["components"]
    for shift in (0, 0.02):
        weights = fit.groups["posterior"]["weight"].values[0, 0]
        means, covariances = (mixture[name].values[0, 0] for name in ("mean", "covariance"))
        sites = to_sites(
            arguments["layout"], from_gaussians(Gaussians(weights, means, covariances))
        )
        sites["log_spread"] += shift
        trace = handlers.trace(handlers.substitute(program, sites)).get_trace(**arguments)
        site = trace["expression"]
        theirs.append(site["fn"].log_prob(site["value"]).sum())
        weights, means, covariances = to_gaussians(site["fn"].base_dist.parameters)
        start = problem.start(
            Gaussians(weights, (means - centre) / scale, covariances / scale**2), "full"
        )
        start = start._replace(parameters=start.parameters._replace(weights=weights))
        ours.append(problem.solve([start], 0, 1)[0].log_likelihood)
    return ours, theirs


CASES = {
    "mixl": Case("value", example, densities),
    "mixl-pattern": Case("pattern", partial(example, cluster_by="pattern"), densities),
}
