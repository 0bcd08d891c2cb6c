from functools import partial

import jax
import numpy as np
from numpyro import handlers

import omiczoo as oz
from omiczoo.inference.mbasic.pattern import procedure
from omiczoo.inference.mbasic.pattern.kernel import Data, Kernel
from omiczoo.inference.mbasic.value.e_step import pointwise
from omiczoo.inference.mbasic.value.layout import place
from omiczoo.inference.runtime import Run
from omiczoo.inference.trees import take
from omiczoo.mbasic.pattern.posterior import sites
from omiczoo.mbasic.pattern.storage import read_fitted
from omiczoo.mbasic.storage import read_observations, read_spec
from omiczoo.mbasic.value import posterior
from omiczoo.models.mbasic.pattern.density import FREE, Levels, Mixture
from omiczoo.models.mbasic.program import program
from omiczoo.models.mbasic.value.density import Parameters
from tests.case import Case, simulated


def by_pattern(seed):
    made = oz.simulate(
        "mbasic", seed=seed, cluster_by="pattern", family="negbin", conditions=8, loci=1000
    )
    return made.data, made.truth, made.model


def run_program(values, arguments):
    def run(values):
        trace = handlers.trace(handlers.substitute(program, values)).get_trace(**arguments)
        site = trace["values"]
        return site["fn"].log_prob(site["value"]).sum(), {k: x["value"] for k, x in trace.items()}

    return jax.jit(run)(values)


def value_densities(fit):
    spec, arguments = read_spec(fit.settings, fit.groups), fit.program_arguments()
    estimate, ours, theirs = posterior._estimate(spec, fit.groups), [], []
    data = place(spec.emission, read_observations(fit.groups), arguments["clusters"], Run())
    for shift in (0, 0.02):
        start = posterior._start(estimate, arguments)
        total, at = run_program(start | {"standardised": start["standardised"] + shift}, arguments)
        parameters = Parameters(at["theta"], estimate.shares, at["profiles"], at["weights"])
        ours.append(data.rows.join(pointwise(spec, data, take(parameters, None))).sum())
        theirs.append(total)
    return ours, theirs


def pattern_densities(fit):
    """The objective of the EM kernel, with free loci and with anchored ones."""
    arguments, ours, theirs = fit.program_arguments(), [], []
    start = sites(read_fitted(fit.groups).mixture, arguments)
    levels = Levels(*arguments["levels"].swapaxes(1, 2))
    for anchors in (None, np.resize([FREE, 0, 1], arguments["loci"])):
        total, at = run_program(start, arguments | {"anchors": anchors})
        mixture = Mixture(*(at[f"mixture_{name}"] for name in Mixture._fields))
        rows = procedure._place(levels, arguments["clusters"], Run(), anchors)
        ours.append(jax.jit(Kernel().update)(Data(rows, 0.0), mixture)[1])
        theirs.append(total)
    return ours, theirs


CASES = {
    "mbasic": Case("value", partial(simulated, "mbasic"), value_densities),
    "mbasic-pattern": Case("pattern", by_pattern, pattern_densities),
}
