from dataclasses import replace
from functools import partial

import jax
import numpy as np
from numpyro import handlers
from scipy import stats

import omiczoo as oz
from omiczoo.csimm.value.storage import parameters_of
from omiczoo.models.csimm.pattern import density as pattern
from omiczoo.models.csimm.pattern.simulate import draw_modules
from omiczoo.models.csimm.program import pattern_program, program
from omiczoo.models.csimm.value.density import log_density
from omiczoo.models.csimm.value.profiles import summarise
from tests.case import Case
from tests.models.csimm.oracle import log_crp


def example(seed, cluster_by="value", **settings):
    made = oz.simulate("csimm", seed=seed, cluster_by=cluster_by)
    return made.data, made.truth, replace(made.model, **settings)


def site_logs(model, sites, arguments):
    """Each site's log-density, element by element."""
    trace = handlers.trace(handlers.substitute(handlers.seed(model, 0), sites)).get_trace(
        **arguments
    )
    sampled = {name: site for name, site in trace.items() if site["type"] == "sample"}
    return {
        name: getattr(site["fn"], "base_dist", site["fn"]).log_prob(site["value"])
        if site["fn"].event_dim and "weights" not in name and "precisions" not in name
        else site["fn"].log_prob(site["value"])
        for name, site in sampled.items()
    }


def value_densities(fit):
    """The program's sticks stand for the restaurant process, whose terms the oracle supplies."""
    arguments, design = fit.program_arguments(), fit._draws.layout.design
    profiles, ours, theirs = (
        summarise(arguments["values"], design, arguments["variance_floor"]),
        [],
        [],
    )
    for index in (0, 100):
        x = parameters_of(fit.groups, index)
        top = np.unique(x.global_labels, return_inverse=True)
        used, slots = np.asarray(x.local_sizes > 0).T, x.precisions.shape[1]
        sites = x.hyper._asdict() | {"centre": x.hyper.centre[design]}
        sites |= {"means": x.means.swapaxes(0, 1)[:, *design], "precisions": x.precisions.T}
        sites |= {"global_labels": top[1], "local_labels": x.local_labels[:, top[0]].T}
        sizes = {"global_clusters": len(top[0]), "local_clusters": slots}
        logs = jax.jit(partial(site_logs, program, arguments=arguments | sizes))(sites)
        shape, rate = x.hyper.degrees / 2, x.hyper.degrees * x.hyper.variance / 2
        # Empty slots are no part of the kernels' density.
        total = -(stats.gamma.logpdf(x.precisions.T, shape, scale=1 / rate) * ~used).sum()
        logs["means"] *= used[:, design.context]
        total += sum(v.sum() for name, v in logs.items() if not name.endswith(("labels", "breaks")))
        total += log_crp(top[1], x.hyper.global_concentration)
        for labels in sites["local_labels"].T:
            total += log_crp(np.unique(labels, return_inverse=True)[1], x.hyper.local_concentration)
        ours.append(jax.jit(log_density)(profiles, x)), theirs.append(total)
    return ours, theirs


def pattern_densities(fit):
    """Tempered and with gaps. The means and weights are integrated out of the program by

    p(y) = p(y, θ) / p(θ | y), and the kernels leave out a constant.
    """
    arguments, generator = fit.program_arguments(), np.random.default_rng(0)
    power = 0.4
    patterns = arguments["patterns"]._replace(
        power=np.array(power), gaps=generator.integers(2, size=len(fit.assignments)).astype(float)
    )
    sizes = {"global_clusters": 16, "local_clusters": 4, "power": power}
    logs_at = jax.jit(
        lambda sites, x: site_logs(
            pattern_program, sites, {"patterns": patterns._replace(values=x)} | sizes
        )
    )

    @jax.jit
    def statistics(patterns, x):
        modules = pattern.module_totals(patterns, x)
        posterior = pattern.module_posterior(patterns, modules, pattern.module_prior(patterns, x))
        local = pattern.local_sizes(x, pattern.in_use(modules))
        return pattern.log_density(patterns, x), modules.genes, local, *posterior

    ours, theirs = [], []
    for _ in range(3):
        x = draw_modules(generator, patterns, 16, 4)[0]
        density, genes, local, means, left = map(np.asarray, statistics(patterns, x))
        tolerance = stats.truncexpon(6, scale=0.1)
        sites = x._asdict() | x.scales._asdict() | {"means": means}
        sites |= {"tolerance_quantile": tolerance.cdf(x.scales.tolerance)}
        sites |= {
            "weights": np.full(16, 1 / 16),
            "local_weights": np.full((local.shape[1], 4), 1 / 4),
        }
        sites.pop("values")
        logs = logs_at(sites, x.values)
        logs["local_labels"] *= ((genes > 0) & (np.arange(16) > 0))[:, None]
        logs["local_means"] *= ((local > 0) & (np.arange(4) > 1)[:, None]) @ patterns.contexts.T
        total = sum(v.sum() for v in logs.values()) + tolerance.logpdf(x.scales.tolerance)
        total += np.log(left / power).sum() / 2
        prior = pattern.pseudocounts(16, x.scales.global_concentration)
        total -= stats.dirichlet(genes + prior).logpdf(sites["weights"])
        prior = pattern.pseudocounts(4, x.scales.local_concentration, 2)
        total -= sum(stats.dirichlet(n + prior).logpdf(np.full(4, 1 / 4)) for n in local.T)
        ours.append(density), theirs.append(total)
    return np.diff(ours), np.diff(theirs)


# The default lengths of the chains are meant for real data.
CASES = {
    "csimm-variational": Case(
        "value", partial(example, method="variational"), value_densities, chains=False
    ),
    "csimm-pattern-variational": Case(
        "pattern",
        partial(example, cluster_by="pattern", method="variational"),
        pattern_densities,
        likeness=0.35,
        chains=False,
    ),
    "csimm": Case("value", partial(example, warmup=200, thin=8), value_densities),
    # The model's top grade is 0.75, and the simulator's genes follow their modules more closely.
    "csimm-pattern": Case(
        "pattern",
        partial(example, cluster_by="pattern"),
        pattern_densities,
        likeness=0.35,
    ),
}
