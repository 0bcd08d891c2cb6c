from functools import partial

import numpy as np
from numpyro import handlers
from numpyro.infer.util import log_density

import omiczoo as oz
from omiczoo.models.loglinear.full.density import Counts, Parameters, log_joint
from omiczoo.models.loglinear.program import program
from omiczoo.models.loglinear.wide.program import program as wide_program
from tests.case import Case, simulated


def example(seed, **settings):
    return *simulated("loglinear", seed)[:2], oz.LogLinear(**settings)


def assert_recovers_terms(fit, truth):
    estimates = fit.tables()["terms"].set_index("term")["estimate"]
    estimates = estimates.reindex(truth.index, fill_value=0)
    error = np.linalg.norm(estimates - truth["coefficient"])
    assert error < 0.25 * np.linalg.norm(truth["coefficient"])


def assert_recovers_edges(fit, truth):
    found = set(fit.edges["first"] + ":" + fit.edges["second"])
    assert found == set(truth.index[truth["order"] == 2])


def full_densities(fit):
    """Differences from the first point, since the kernels leave out a constant."""
    arguments = fit.program_arguments() | {"slab_variance": 0.7}
    prior = type(fit._prior)(fit._prior.terms, "independent", 0.7)
    counts, on = Counts(arguments["counts"], arguments["possible"]), np.ones(len(prior.terms), int)
    points = np.random.default_rng(0).normal(0, 0.3, (3, len(prior.terms.columns)))
    ours = np.array([log_joint(prior, Parameters(x, on > 0), counts) for x in points])
    theirs = [log_density(program, (), arguments, {"switch": on, "slab": x})[0] for x in points]
    return ours - ours[0], np.array(theirs) - theirs[0]


def wide_densities(fit):
    arguments, library = fit.program_arguments(), fit._libraries[0]
    fitted, generator = library.coefficients()["estimate"].to_numpy(), np.random.default_rng(0)
    ours, theirs = [], []
    for point in fitted, fitted + generator.normal(0, 0.3, len(fitted)):
        logs = library.model.with_coefficients(point).likelihood(arguments["codes"], generator)
        ours.append(arguments["counts"] @ logs.log_probability)
        likelihood = handlers.block(
            handlers.substitute(wide_program, {"coefficient": point}), hide=["coefficient"]
        )
        theirs.append(log_density(likelihood, (), arguments, {})[0])
    np.testing.assert_allclose(theirs[0], fit.metrics["log_likelihood"])
    return ours, theirs


CASES = {
    "loglinear": Case("full", example, full_densities, assert_recovers_terms),
    "ssvs": Case("full", partial(example, method="ssvs"), full_densities, assert_recovers_terms),
    "wide": Case("wide", partial(example, wide=True), wide_densities, assert_recovers_edges),
}
