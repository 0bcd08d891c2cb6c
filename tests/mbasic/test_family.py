"""A user's own family."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import omiczoo as oz
from tests.support import assert_same_fit


def log_normal(mean, scale):
    return dist.TransformedDistribution(
        dist.LogNormal(mean, scale), dist.transforms.AffineTransform(-1.0, 1.0)
    )


def start(mean, variance):
    return {"mean": np.log1p(mean), "scale": 0.5}


PARAMETERS = {"mean": "real", "scale": "positive"}
MINE = oz.Family("mine", PARAMETERS, log_normal, start)


@pytest.mark.slow
def test_it_matches_the_built_in_twin_and_loads_whole_without_its_code(fit, data, tmp_path):
    mine = oz.MBASIC(family=MINE, clusters=4).fit(data)
    assert mine.metrics["log_likelihood"] == pytest.approx(fit.metrics["log_likelihood"], abs=0.05)
    pd.testing.assert_frame_equal(mine.distributions, fit.distributions, atol=2e-3)

    mine.save(tmp_path / "first")
    loaded = oz.load(tmp_path / "first")
    assert_same_fit(mine, loaded)
    loaded.save(tmp_path / "second")  # every table and plot
    assert len(loaded.similar("locus001")) == 599
    assert len(oz.compare([loaded, fit])) == 2
    for needs_code in (lambda: loaded.predict(data), loaded.simulate, loaded.posterior):
        with pytest.raises(oz.InputError, match="with_family"):
            needs_code()
    with pytest.raises(oz.InputError, match="code of the family 'mine'"):
        loaded.settings.fit(data)
    with pytest.raises(oz.InputError, match="that name and those parameters"):
        loaded.with_family(oz.Family("other", PARAMETERS, log_normal, start))
    pd.testing.assert_frame_equal(loaded.with_family(MINE).predict(data), mine.assignments)


def test_a_faulty_family_is_refused_before_the_fit(data):
    def fit(distribution):
        oz.MBASIC(family=oz.Family("mine", PARAMETERS, distribution, start)).fit(data)

    with pytest.raises(oz.InputError, match="must take 'mean', 'scale' by name"):
        fit(lambda mu, sigma: dist.Normal(mu, sigma))
    with pytest.raises(oz.InputError, match="is impossible in the family 'mine'"):
        fit(lambda mean, scale: dist.Uniform(mean, mean + jnp.ones_like(scale), validate_args=True))
    with pytest.raises(oz.InputError, match="'real', 'positive', 'unit'"):
        oz.Family("mine", {"mean": "anything"}, log_normal, start)
