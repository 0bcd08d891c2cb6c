"""NUTS and SVI against a regression whose posterior is known exactly."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

from omiczoo.execution.resources import make_run
from omiczoo.inference.gradient import run_nuts, run_svi

ROWS = 20_003


def regression(x, y, prior_scale, subsample_size=None):
    slope = numpyro.sample("slope", dist.Normal(0.0, prior_scale).expand([2]).to_event(1))
    numpyro.sample("spare", dist.Gamma(3.0, 1.0))
    numpyro.deterministic("total", slope.sum())
    with numpyro.plate("rows", len(y), subsample_size=subsample_size) as rows:
        numpyro.sample("y", dist.Normal(x[rows] @ slope, 1.0), obs=y[rows])


@pytest.fixture(scope="module")
def problem():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(ROWS, 1)) + 0.2 * rng.normal(size=(ROWS, 2))
    y = x @ [1.0, -2.0] + rng.normal(size=ROWS)
    covariance = np.linalg.inv(x.T @ x + np.eye(2) / 4)
    mean = covariance @ x.T @ y
    start = {"slope": mean + 3 * np.sqrt(np.diag(covariance)) * [1, -1], "spare": np.array(2.0)}
    return {"x": x, "y": y, "prior_scale": 2.0}, start, mean, covariance


def whitened(draws, mean, covariance):
    return np.linalg.solve(np.linalg.cholesky(covariance), (draws.reshape(-1, 2) - mean).T)


@pytest.mark.slow
def test_nuts_draws_from_the_exact_posterior(problem):
    arguments, start, mean, covariance = problem
    run = make_run(seed=1)
    with run.scope():
        draws = run_nuts(regression, arguments, start, run, chains=2, warmup=200, draws=800)
    z = whitened(draws.values["slope"], mean, covariance)
    error = 1 / np.sqrt(z.shape[1] / 3)
    assert np.abs(z.mean(axis=1)).max() < 4 * error
    assert np.abs(np.cov(z) - np.eye(2)).max() < 4 * np.sqrt(2) * error
    assert abs(draws.values["spare"].mean() - 3) < 4 * np.sqrt(3) * error
    np.testing.assert_allclose(draws.values["total"], draws.values["slope"].sum(-1))
    assert draws.statistics["diverging"].shape == (2, 800)


@pytest.mark.slow
def test_svi_matches_it_from_minibatches_and_says_when_it_stops_early(problem):
    arguments, start, mean, covariance = problem
    run = make_run(seed=1)
    options = {"plate": "rows", "rows": ROWS, "draws": 4000, "batch_size": 256}
    with run.scope():
        draws = run_svi(regression, arguments, start, run, **options)
        cut_short = run_svi(regression, arguments, start, run, steps=10, **options)
    z = whitened(draws.values["slope"], mean, covariance)
    assert np.abs(z.mean(axis=1)).max() < 0.2
    assert np.abs(np.cov(z) - np.eye(2)).max() < 0.2
    assert draws.problems == []
    assert "not settled" in cut_short.problems[0]
