"""The closed forms of the pattern model, against dense linear algebra."""

import jax
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal

from omiczoo.models.mbasic.pattern import density as pattern

WIDE = 1e6  # the variance of a baseline that is all but flat


@jax.jit
def closed_form(mixture, levels):
    given = pattern.conditional(mixture, levels, pattern.log_normaliser(levels))
    return given.log_joint, *pattern.change_moments(mixture.centres, levels, given)


def dense(centre, scale, mean, precision):
    """One locus's log-density, and the mean and variance of its changes, in one group and scale."""
    seen, count = precision > 0, len(mean)
    prior = WIDE + scale**2 * np.eye(count)
    marginal = prior[np.ix_(seen, seen)] + np.diag(1 / precision[seen])
    gain = np.linalg.solve(marginal, prior[seen]).T
    centring = np.eye(count) - 1 / count
    density = multivariate_normal(centre[seen], marginal).logpdf(mean[seen])
    return (
        density + np.log(2 * np.pi * WIDE) / 2,
        centring @ (centre + gain @ (mean - centre)[seen]),
        np.diag(centring @ (prior - gain @ prior[seen]) @ centring),
    )


@settings(max_examples=15, deadline=None)
@given(seed=st.integers(0, 1000), missing=st.integers(0, 3))
def test_the_baseline_is_summed_out_exactly(seed, missing):
    generator = np.random.default_rng(seed)
    mixture = pattern.Mixture(
        generator.normal(size=(4, 5)),
        generator.dirichlet(np.ones(4)),
        generator.dirichlet(np.ones(8), 3),
    )
    mean, precision = generator.normal(size=5), generator.lognormal(1, 1, 5)
    precision[:missing] = 0
    with jax.enable_x64(True):
        ours = closed_form(mixture, pattern.Levels(mean[:, None], precision[:, None]))
    each = [dense(c, scale, mean, precision) for c in mixture.centres for scale in pattern.SCALES]
    density, change, variance = (np.reshape(x, (4, 8, -1)) for x in zip(*each, strict=True))
    weights = mixture.weights[:, None] * mixture.scale_weights[[0, 0, 1, 2]]
    joint = density + np.log(weights)[..., None]
    np.testing.assert_allclose(logsumexp(ours[0], 1), logsumexp(joint, 1), atol=1e-4)
    shares = softmax(joint, axis=1)
    expected = (shares * change).sum(axis=1)
    np.testing.assert_allclose(ours[1][..., 0], expected, atol=1e-4)
    second = (shares * (variance + change**2)).sum(axis=1)
    np.testing.assert_allclose(ours[2][..., 0], second - expected**2, atol=1e-4)
