import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from omiczoo.models.mixl.gaussians import Parameters, find_gaps
from omiczoo.models.mixl.pattern.density import Patterns, has_pattern, radial_integral
from omiczoo.models.mixl.value.density import log_student

pytestmark = pytest.mark.usefixtures("x64")

GENES = 40_000
PATTERN = Patterns(True, np.arange(4) == 0)
LEAVES = Parameters(
    np.array([0.5, 0.4]),
    np.array([[0, 1, 2, 0.5], [0, -1, 0, 1]]),
    np.tile(np.eye(4) - np.diag([0, 0.5, -0.3], -1), (2, 1, 1)),
    np.array([[1e-3, 0.5, 0.3, 0.6], [1e-3, 0.4, 0.8, 0.3]]),
)


@jax.jit
def density(leaves, values, gaps=None):
    return PATTERN.log_density(leaves, values, gaps)


@pytest.mark.parametrize("d", [2, 5, 21])
def test_the_radial_integral_is_that_of_a_grid(d):
    logs, step = np.linspace(-9, 3, 500, retstep=True)
    t, k = np.meshgrid(np.exp(logs), np.exp(logs))
    cases = np.array([(2, 1, 3), (3, -9, 30), (20, 24, 30)], float)
    found = jax.jit(radial_integral, static_argnums=4)(*cases.T, jnp.array(d), 21)
    prior = stats.chi.pdf(k, 4, scale=0.5) * t**d * k * step**2
    for (a, b, c), ours in zip(cases, np.transpose(found), strict=True):
        mass = np.exp(-(a * t * t - 2 * b * t * k + c * k * k) / 2) * prior
        moments = [np.average(x, weights=mass) for x in (k * k, k * t, t * t)]
        np.testing.assert_allclose(ours, [np.log(mass.sum()), *moments], rtol=1e-4)


@pytest.mark.parametrize("missing", [None, 0])
@pytest.mark.slow
def test_the_density_sums_to_one_and_is_the_simulators(missing):
    """A density ratio to noise averages 1 over noise, and its inverse 1 over the model's genes."""
    noise = np.random.default_rng(0).normal(size=(GENES, 4))
    drawn = np.array(jax.jit(lambda key: PATTERN.sample(key, LEAVES, GENES)[0])(jax.random.key(0)))
    if missing is not None:
        noise[:, missing] = drawn[:, missing] = np.nan

    def error(ratios):
        return abs(ratios.mean() - 1) / stats.sem(ratios)

    gaps = find_gaps(noise)
    assert error(np.exp(density(LEAVES, noise, gaps))) < 4
    assert error(np.exp(-density(LEAVES, drawn, gaps))) < 4
    # The check can fail: these leaves are too narrow for the genes.
    narrow = LEAVES._replace(variances=LEAVES.variances / 2)
    assert error(np.exp(-density(narrow, drawn, gaps))) > 4


def test_baseline_and_amplitude_are_the_genes_own_but_its_sign_is_not():
    generator = np.random.default_rng(0)
    values = generator.normal(size=(GENES, 4))
    moved = generator.normal(0, 9, (GENES, 1)) + generator.lognormal(0, 2, (GENES, 1)) * values
    np.testing.assert_allclose(density(LEAVES, moved), density(LEAVES, values), atol=1e-8)
    assert np.abs(density(LEAVES, -values) - density(LEAVES, values)).mean() > 0.5


def test_which_genes_have_a_pattern():
    values = np.array([[1, 2, 3], [0.3, 0.1 + 0.2, 0.3], [1, np.nan, 2], [np.nan] * 3])
    assert has_pattern(values).tolist() == [True, False, False, False]


def test_the_background_of_values_is_scipys_t():
    values = np.array([[1, -2, 30], [0.5, np.nan, 2]])
    rows = [row[~np.isnan(row)] for row in values]
    expected = [stats.multivariate_t(0 * row, df=4).logpdf(row) for row in rows]
    np.testing.assert_allclose(log_student(values), expected)
