from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, Predictive, init_to_value

import omiczoo as oz
from omiczoo.models.mixl.gaussians import from_gaussians
from omiczoo.models.mixl.program import program, to_sites
from omiczoo.report.plotting import to_png
from omiczoo.results.arviz_adapter import import_arviz
from tests.mixl.support import example, fitted, mixture_of, naive_log_likelihood


def likelihood(fit, **changes):
    arguments = fit.program_arguments() | changes
    sites = to_sites(arguments["layout"], from_gaussians(mixture_of(fit)))

    def evaluate(sites):
        rows = {"genes": jnp.arange(50)} if "subsample_size" in changes else {}
        model = handlers.substitute(handlers.seed(program, 0), sites | rows)
        site = handlers.trace(model).get_trace(**arguments)["expression"]
        return site["fn"].log_prob(site["value"])

    return jax.jit(evaluate)(sites), sum(np.size(value) for value in sites.values())


@pytest.mark.parametrize("form", ["full", "tied", "scaled", "diagonal"])
def test_the_program_has_the_kernels_likelihood_and_parameters(x64, form):
    fit = replace(example().model, clusters=4, covariance=form, starts=2).fit(example().data)
    pointwise, size = likelihood(fit)
    assert pointwise.sum() == pytest.approx(fit.metrics["log_likelihood"], abs=1e-7)
    assert size - 1 == fit.metrics["parameters"]


def test_a_minibatch_keeps_each_genes_own_gaps(x64):
    values = example().data.values.to_numpy(copy=True)
    values[np.random.default_rng(0).random(values.shape) < 0.2] = np.nan
    pointwise, _ = likelihood(fitted(), values=values, gaps=None, subsample_size=50)
    np.testing.assert_allclose(pointwise, naive_log_likelihood(mixture_of(fitted()), values[:50]))


def test_an_em_fit_has_no_intervals_and_methods_are_checked():
    with pytest.raises(oz.InputError, match="posterior"):
        fitted().intervals()
    with pytest.raises(oz.InputError, match="'nuts', 'svi'"):
        fitted().posterior("gibbs")


@pytest.fixture(scope="module")
def small():
    data = oz.simulate("mixl", times=1, subclusters=(2, 1), genes=600, separation=9).data
    return oz.MixL(level="strain", clusters=3, covariance="full", sparse=False).fit(data)


@pytest.fixture(scope="module")
def sampled(small):
    return small.posterior(warmup=200, draws=400)


def standard_errors(fit):
    """Of the first level's mean, in well separated clusters: that of an average."""
    genes = fit.summary().groupby("parent")["genes"].transform("sum").to_numpy()
    return np.sqrt(fit.covariances.values[:, 0, 0] / genes)


def assert_like_an_average(posterior, fit, tolerance):
    table = posterior.intervals(0.6827).query("term == 'wt'")
    errors = standard_errors(fit)
    assert np.abs((table["estimate"] - fit.means["wt"].to_numpy()) / errors).max() < tolerance
    np.testing.assert_allclose((table["upper"] - table["lower"]) / 2, errors, rtol=tolerance)


@pytest.mark.slow
def test_nuts_gives_the_textbook_intervals(small, sampled):
    assert sampled.converged
    assert sampled.warnings == ()
    # Four Monte Carlo standard errors of a mean; those of a width are about as large.
    assert_like_an_average(sampled, small, 4 / np.sqrt(sampled.metrics["min_ess"]))
    assert (sampled.assignments["cluster"] == small.assignments["cluster"]).all()
    assert not np.array_equal(sampled.probabilities, small.probabilities)


@pytest.mark.slow
def test_that_check_catches_a_minibatch_that_is_not_scaled_up(small, monkeypatch):
    from omiczoo.mixl import posterior

    unscaled = lambda **arguments: handlers.scale(program, 1 / 3)(**arguments)  # noqa: E731
    assert_like_an_average(small.posterior("svi", batch_size=200, draws=2000), small, 0.2)
    monkeypatch.setattr(posterior, "program", unscaled)
    with pytest.raises(AssertionError):
        assert_like_an_average(small.posterior("svi", batch_size=200, draws=2000), small, 0.2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_posterior_is_saved_plotted_and_read_by_arviz(small, sampled, tmp_path):
    sampled.save(tmp_path)
    loaded, arviz = oz.load(tmp_path), import_arviz()
    assert loaded.intervals().equals(sampled.intervals())
    assert to_png(loaded.plot("intervals"), 20)
    data = loaded.to_arviz()
    assert len(arviz.summary(data)) == 3 + 6
    arviz.plot_trace(data)
    # In a regular model, LOO's effective number of parameters is the true one.
    loo = arviz.loo(data)
    effective = loo.p if hasattr(loo, "p") else loo.p_loo
    assert effective == pytest.approx(small.metrics["parameters"], rel=0.25)


@pytest.mark.slow
def test_numpyros_own_tools_run_the_program(x64, small):
    arguments = small.program_arguments()
    start = to_sites(arguments["layout"], from_gaussians(mixture_of(small)))
    kernel = NUTS(program, init_strategy=init_to_value(values=start))
    chain = MCMC(kernel, num_warmup=100, num_samples=100, progress_bar=False)
    chain.run(jax.random.key(0), **arguments)
    draws = chain.get_samples()
    assert (
        np.abs(
            (draws["mean"].mean(axis=0) - small.means.to_numpy()) / draws["mean"].std(axis=0)
        ).max()
        < 1
    )
    new = Predictive(program, draws)(jax.random.key(1), **arguments | {"values": None})[
        "expression"
    ]
    assert new.shape == (100, 600, 2)
    np.testing.assert_allclose(new.std(axis=(0, 1)), arguments["values"].std(axis=0), rtol=0.05)
