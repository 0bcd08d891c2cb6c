"""The pattern model's log-density, simulator and NumPyro program, against SciPy and one another."""

import jax
import numpy as np
import pytest
from numpyro import handlers
from scipy import stats

from omiczoo.models.csimm.pattern import simulate
from omiczoo.models.csimm.pattern.density import log_density
from omiczoo.models.csimm.pattern.program import pattern_program
from tests.models.csimm import pattern_oracle as oracle

pytestmark = pytest.mark.usefixtures("x64")


def draw(seed, patterns):
    generator = np.random.default_rng(seed)
    return simulate.draw_modules(generator, patterns, oracle.SLOTS, oracle.LOCAL_SLOTS)


def test_the_log_density_is_the_naive_one_but_for_a_constant():
    patterns, density = oracle.example(), jax.jit(log_density)
    drawn = [draw(seed, patterns)[0] for seed in range(25)]
    assert any((x.local_labels[x.labels] > 1).any() for x in drawn)
    assert np.ptp([density(patterns, x) - oracle.log_joint(patterns, x) for x in drawn]) < 1e-9


def test_the_program_has_the_simulators_distributions():
    patterns = oracle.example(1.0)
    parameters, means = draw(3, patterns)
    labels, grades, local, centres, scales, values = parameters
    quantile = stats.truncexpon(6, scale=0.1).cdf(scales.tolerance)
    sites = scales._asdict() | {"tolerance_quantile": quantile, "means": means}
    sites |= {"labels": labels, "grades": grades, "local_labels": local, "local_means": centres}
    sites |= {"gaps": values[:1] @ oracle.GAP, "weights": np.full(16, 1 / 16)}
    sites |= {"local_weights": np.full((2, 4), 1 / 4)}

    @jax.jit
    def logs():
        trace = handlers.trace(handlers.substitute(pattern_program, sites)).get_trace(
            oracle.example(1.0, values), global_clusters=16, local_clusters=4
        )
        return [trace[x]["fn"].log_prob(trace[x]["value"]) for x in ("means", "values")]

    seats, rho = local[:, oracle.CONTEXT], (patterns.correlations[grades] * (labels > 0))[:, None]
    deviations = np.sqrt(np.where(seats > 0, scales.tolerance, scales.variance))
    expected = [
        stats.norm(centres[seats, np.arange(3)], deviations).logpdf(means).sum(),
        stats.norm(rho * means[labels], np.sqrt(1 - rho**2)).logpdf(values).sum(),
    ]
    np.testing.assert_allclose(logs(), expected)
