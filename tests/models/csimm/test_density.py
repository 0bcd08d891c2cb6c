"""The log-density, the simulator and the NumPyro program, against SciPy and one another."""

import jax
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, DiscreteHMCGibbs, Predictive
from scipy import stats
from scipy.special import gammaln

from omiczoo.models.csimm.value import density, simulate
from omiczoo.models.csimm.value.profiles import summarise
from omiczoo.models.csimm.value.program import program
from tests.models.csimm import oracle
from tests.models.csimm.oracle import DESIGNS, FLOOR, GENES

pytestmark = pytest.mark.usefixtures("x64")
log_density = jax.jit(density.log_density)


@pytest.mark.parametrize("name", DESIGNS)
def test_the_log_density_is_the_naive_one(name):
    for seed in range(3):
        values, parameters = oracle.example(name, seed)
        expected = oracle.log_joint(values, DESIGNS[name], parameters, FLOOR)
        profiles = summarise(values, DESIGNS[name], FLOOR)
        assert log_density(profiles, parameters) == pytest.approx(expected, abs=1e-9)


def test_a_huge_concentration_does_not_cancel():
    bases = np.array([0.01, 19.9, 20.1, 1e6, 1e15])
    expected = np.log(bases[:, None] + np.arange(50)).sum(1)
    np.testing.assert_allclose(jax.jit(density.log_rising)(bases, 50.0), expected, rtol=1e-12)


def test_the_simulator_seats_genes_by_the_restaurant_process():
    generator, hyper = np.random.default_rng(0), oracle.example("plain")[1].hyper
    draws = [simulate.draw_parameters(generator, DESIGNS["plain"], 4, hyper) for _ in range(2000)]
    labels, counts = np.unique([draw.global_labels for draw in draws], axis=0, return_counts=True)
    expected = np.exp([oracle.log_crp(row, hyper.global_concentration) for row in labels])
    assert stats.chisquare(counts, 2000 * expected).pvalue > 1e-4


def test_the_program_has_the_kernels_density_but_for_its_weights():
    design = DESIGNS["replicated"]
    values, parameters = oracle.example("replicated")
    hyper, real, slots = parameters.hyper, design.sizes > 0, parameters.local_labels.shape[1]
    sites = hyper._asdict() | {
        "centre": hyper.centre[real],
        "means": parameters.means.swapaxes(0, 1)[:, real],
        "precisions": parameters.precisions.T,
        "noise_precisions": 1 / np.where(design.replicated, parameters.noise, 1),
        "global_labels": parameters.global_labels,
        "local_labels": parameters.local_labels.T,
    }
    used = (np.asarray(parameters.local_sizes) > 0).T
    cells = np.nonzero(real)[0]
    counted = dict.fromkeys(
        ["noise_precisions", "noise_degrees", "noise_variance"], design.replicated
    )
    counted |= {"means": used[:, cells], "precisions": used}

    def program_density(departures):
        fixed = handlers.substitute(handlers.seed(program, 0), sites | {"departures": departures})
        trace = handlers.trace(fixed).get_trace(
            *design, values, global_clusters=slots, local_clusters=slots
        )
        return sum(
            (site["fn"].base_dist.log_prob(site["value"]) * counted[name]).sum()
            if name in counted
            else site["fn"].log_prob(site["value"])
            for name, site in trace.items()
            if site["type"] == "sample" and not name.endswith(("labels", "breaks"))
        )

    # The density is a quadratic in each departure, so three values integrate it exactly.
    steps = np.eye(GENES * len(cells)).reshape(-1, GENES, len(cells))
    low, middle, high = np.split(
        jax.jit(jax.vmap(program_density))(np.vstack([-steps, 0 * steps, steps])), 3
    )
    slope, curvature = (high - low) / 2, 2 * middle - high - low
    integrated = middle[0] + (slope**2 / curvature + np.log(2 * np.pi / curvature)).sum() / 2

    seating = oracle.log_crp(parameters.global_labels, hyper.global_concentration)
    for labels in parameters.local_labels[:, : parameters.global_labels.max() + 1]:
        seating += oracle.log_crp(labels, hyper.local_concentration)
    expected = log_density(summarise(values, design, 0), parameters)
    assert integrated + seating == pytest.approx(float(expected), abs=1e-8)


@pytest.mark.slow
def test_the_program_simulates_the_restaurant_process_and_can_be_sampled():
    fixed = handlers.substitute(program, {"global_concentration": 1.0, "local_concentration": 1.0})
    prior = Predictive(fixed, num_samples=3000)
    draw = jax.jit(lambda key: prior(key, [0, 0, 1], genes=3)["global_labels"])
    labels = np.asarray(draw(jax.random.key(0)))
    together = (labels == labels[:, :1]).all(1).mean()
    assert together == pytest.approx(np.exp(gammaln(3) - gammaln(4)), abs=4 * 0.5 / np.sqrt(3000))

    values = np.array([[-1.0, -1.0, -1.0], [-1.1, -0.9, -1.0], [1.0, 1.1, 0.9]])
    sampler = MCMC(
        DiscreteHMCGibbs(NUTS(program, max_tree_depth=5)),
        num_warmup=50,
        num_samples=50,
        progress_bar=False,
    )

    @jax.jit  # one compilation, where NumPyro's set-up would make hundreds
    def sample(key):
        sampler.run(key, [0, 0, 1], values=values, global_clusters=3, local_clusters=3)
        return sampler.get_samples()

    draws = sample(jax.random.key(0))
    assert draws["global_labels"].shape == (50, 3)
    assert np.isfinite(draws["means"]).all()
    assert np.ptp(np.asarray(draws["centre"]), axis=0).all()
