"""The NumPyro program, and the posterior around a fit."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest
from numpyro.infer import Predictive, log_likelihood

import omiczoo as oz
from omiczoo.inference.gradient import Draws
from omiczoo.inference.trees import take
from omiczoo.mbasic.storage import read_spec
from omiczoo.mbasic.value import posterior
from omiczoo.models.mbasic.program import program
from omiczoo.results.arviz_adapter import import_arviz
from tests.inference.mbasic.test_em import example
from tests.support import assert_same_fit


@pytest.mark.parametrize("family", ["negbin", pytest.param("binomial", marks=pytest.mark.slow)])
def test_the_program_agrees_with_the_kernels(family, x64):
    fit = example(family)[1]
    estimate = posterior._estimate(read_spec(fit.settings, fit.groups), fit.groups)
    arguments, weights = fit.program_arguments(), estimate.weights
    sites = {
        "standardised": (estimate.theta - arguments["centre"]) / arguments["spread"],
        "amounts": estimate.shares,
        "untied": estimate.profiles,
        "cluster_weights": weights[:2] / weights[:2].sum(),
        "singleton_share": weights[2:].sum(),
        "node_weights": weights[2:] / weights[2:].sum(),
    }
    pointwise = jax.jit(lambda sites: log_likelihood(program, sites, batch_ndims=0, **arguments))
    assert pointwise(sites)["values"].sum() == pytest.approx(fit.metrics["log_likelihood"], 1e-10)


@pytest.mark.slow
def test_predictive_draws_from_the_program_alone():
    options = {"condition": [0, 0, 1], "clusters": 2, "totals": np.full((50, 3), 7.0)}
    predictive = partial(Predictive(program, num_samples=3), family="binomial", **options)
    draws = jax.jit(predictive)(jax.random.key(0))
    assert draws["values"].shape == (3, 50, 3)
    assert set(np.unique(draws["values"])) == set(range(8))
    assert (np.diff(draws["theta"][:, 0]) > 0).all()


@pytest.mark.slow
def test_the_priors_give_plausible_counts(fit):
    alone = partial(Predictive(program, num_samples=100), condition=[0, 0, 1], clusters=2, loci=50)
    fitted = fit.predictive(50, 0, prior=True)["values"].values
    for draws in (jax.jit(alone)(jax.random.key(0))["values"], fitted):
        assert 3 < np.median(draws) < 100
        assert np.quantile(draws, 0.99) < 5000
        assert draws.max() < 1e7


def test_swapped_labels_are_put_back(fit):
    estimate, order = (
        posterior._estimate(read_spec(fit.settings, fit.groups), fit.groups),
        [2, 0, 3, 1],
    )
    swapped = {
        "profiles": estimate.profiles[order],
        "weights": np.r_[estimate.weights[order], estimate.weights[4:]],
    }
    draws = Draws(take(take(swapped, None), None), {}, [])
    aligned = posterior._aligned(draws, estimate, np.zeros((4, 16)))
    np.testing.assert_array_equal(aligned.profiles[0, 0], estimate.profiles)
    np.testing.assert_array_equal(aligned.weights[0, 0], estimate.weights)


def test_what_has_no_posterior_says_so(fit):
    with pytest.raises(oz.InputError, match=r"fit\.posterior\(\)"):
        fit.intervals()
    with pytest.raises(oz.InputError, match="'nuts', 'svi'"):
        fit.posterior("gibbs")
    with pytest.raises(oz.InputError, match="method='joint'"):
        replace(fit, settings=replace(fit.settings, method="se-mc")).posterior()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("method", ["nuts", "svi"])
def test_the_posterior_matches_the_conjugate_one_when_clusters_are_certain(method, tmp_path):
    """With observed states and well separated clusters, each profile's posterior is a beta."""
    options = {"loci": 200, "conditions": 24, "replicates": 1, "clusters": 2, "singletons": 0}
    simulation = oz.simulate("mbasic", family="observed", fidelity=0.9, **options)
    fit = replace(simulation.model, singletons="none").fit(simulation.data)
    sampled = fit.posterior(method, warmup=200, draws=400, batch_size=100, steps=600)
    assert sampled.converged
    assert (sampled.assignments["cluster"] == fit.assignments["cluster"]).mean() > 0.99

    groups = simulation.data.values.groupby(fit.assignments["cluster"])
    high, size = groups.sum().to_numpy(), groups.count().to_numpy()
    mean = (high + 1) / (size + 2)
    spread = np.sqrt(mean * (1 - mean) / (size + 3))
    table = sampled.intervals(0.6827).query("parameter == 'profile' and state == 2")
    # At 200 effective draws, a mean's Monte Carlo error is 0.07 standard deviations.
    assert np.abs((table["mean"] - mean.ravel()) / spread.ravel()).max() < 5 * 0.07
    assert np.mean((table["upper"] - table["lower"]) / 2 / spread.ravel()) == pytest.approx(
        1, abs=0.06
    )

    loo = import_arviz().loo(sampled.to_arviz())
    effective = loo.p if hasattr(loo, "p") else loo.p_loo
    assert effective == pytest.approx(fit.metrics["parameters"], rel=0.2)
    sampled.save(tmp_path)
    assert_same_fit(sampled, oz.load(tmp_path))
