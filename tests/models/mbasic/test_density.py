"""The log-density and its parts, against SciPy and enumeration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import optimize, special, stats

from omiczoo.inference.mbasic.value import negbin
from omiczoo.inference.mbasic.value.m_step import isotonic
from omiczoo.models.mbasic.cells import Cells, Design
from omiczoo.models.mbasic.emission import FAMILIES, Emission
from omiczoo.models.mbasic.families import log_gamma
from omiczoo.models.mbasic.value.density import Parameters, Spec, typical_control
from omiczoo.models.mbasic.value.mixture import FLOOR, log_groups, singleton_nodes
from omiczoo.models.mbasic.value.simulate import simulate
from tests.mbasic import naive

pytestmark = pytest.mark.usefixtures("x64")

CONDITION = np.array([0, 0, 0, 1, 2, 2, 3])
LOCI = 12
CASES = {
    "lognormal": ((1, 2), "control", 0, "integrated"),
    "negbin": ((1, 2), "control", 3, "free"),
    "binomial": ((1, 1, 1), "totals", 0, "integrated"),
    "observed": ((1, 1, 1), None, 0, "none"),
    "student-t": ((1, 1), None, 0, "none"),
    "beta-binomial": ((1, 1), "totals", 0, "none"),
}


def random_model(family, loci=LOCI):
    components, covariate, minimum, singletons = CASES[family]
    spec = Spec(Emission(FAMILIES[family], components, covariate, minimum), singletons)
    generator, emission = np.random.default_rng(0), spec.emission
    shape = len(emission.family.parameters), len(CONDITION), sum(components)
    theta = generator.normal(0, 0.3, shape)
    theta[:1] += np.arange(shape[2]) + (1.5 if covariate != "totals" else -1)
    even = np.ones(emission.states)
    parameters = Parameters(
        theta,
        np.asarray(emission.normalise_shares(generator.uniform(1, 3, shape[1:]))),
        generator.dirichlet(even, (2, 4)),
        generator.dirichlet(np.ones(2 + spec.singleton_groups)),
        generator.dirichlet(even, loci).T if singletons == "free" else None,
    )
    given = generator.poisson(2, (len(CONDITION), loci)).astype(float) if covariate else None
    typical = typical_control(emission, given) if covariate == "control" else None
    return spec, parameters, Design(CONDITION, typical), given


@pytest.mark.parametrize("family", CASES)
def test_the_log_density_matches_scipy_and_enumeration(family):
    spec, parameters, design, covariate = random_model(family)
    emission, generator = spec.emission, np.random.default_rng(1)
    y = generator.poisson(generator.choice([1, 12], (len(CONDITION), LOCI))).astype(float)
    if emission.covariate == "totals":
        y = generator.binomial(covariate.astype(int), 0.5).astype(float)
    if family == "observed":
        y = generator.integers(3, size=(4, LOCI))[CONDITION].astype(float)
    y[generator.random(y.shape) < 0.15] = y[:, 0] = np.nan
    assert covariate is None or (covariate == 0).any()

    natural = np.array(emission.family.constrain(parameters.theta))
    given = [covariate.T if emission.covariate == kind else None for kind in ("control", "totals")]
    likelihood = naive.state_likelihood(
        family,
        natural,
        parameters.shares,
        emission.state_of,
        CONDITION,
        y.T,
        *given,
        emission.minimum,
    )
    alone = {"integrated": singleton_nodes(emission.states), "none": np.zeros((0, emission.states))}
    expected = []
    for locus in range(LOCI):
        own = alone[spec.singletons] if parameters.own is None else parameters.own.T[[locus]]
        profiles = np.concatenate([parameters.profiles, np.repeat(own[:, None], 4, axis=1)])
        expected += [*naive.enumerate_states(likelihood[[locus]], profiles, parameters.weights)[0]]
    actual = jax.jit(spec.log_density)(parameters, design, Cells(y, covariate))
    np.testing.assert_allclose(actual, expected, rtol=1e-10, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["lognormal", "negbin"])
def test_the_simulator_draws_from_the_density(family):
    """The score has mean zero under the model, and not under a slightly different one."""
    spec, parameters, design, covariate = random_model(family, loci=20_000)
    values = simulate(spec, 20_000, jax.random.key(0), parameters, design, covariate).values

    @jax.jit
    def z_score(offset):
        def density(change):
            profiles = jax.nn.softmax(jnp.log(parameters.profiles).at[..., 0].add(change[0]))
            theta = jnp.asarray(parameters.theta).at[0].add(change[1]).at[-1].add(change[2])
            moved = parameters._replace(theta=theta, profiles=profiles)
            return spec.log_density(moved, design, Cells(values, covariate))

        scores = (jax.vmap(density)(offset + 1e-6 * jnp.eye(3)) - density(offset)) / 1e-6
        return scores.mean(axis=1) / scores.std(axis=1) * np.sqrt(20_000)

    assert np.abs(z_score(np.zeros(3))).max() < 4
    assert np.abs(z_score(np.array([0, 0.05, 0]))).max() > 4


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_many_conditions_at_the_floor_do_not_underflow(dtype):
    profiles = np.tile([FLOOR, 1 - FLOOR], (1, 200, 1)).astype(dtype)
    likelihood = np.tile([[1], [0]], (200, 1, 1)).astype(dtype)
    assert jax.jit(log_groups)(profiles, likelihood) == pytest.approx(200 * np.log(FLOOR), 1e-5)


def test_the_written_gradient_of_the_mixture_matches_autodiff():
    generator = np.random.default_rng(0)
    inputs = generator.dirichlet(np.ones(3), (4, 7)), generator.random((7, 3, 5))
    weights = generator.normal(size=(4, 5))

    def gradient(function):
        return jax.jit(jax.grad(lambda *x: (weights * function(*x)).sum(), (0, 1)))(*inputs)

    plain = gradient(lambda w, f: jnp.log(jnp.einsum("jks,ksi->jki", w, f)).sum(axis=1))
    for ours, theirs in zip(gradient(log_groups), plain, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9)


def test_log_gamma_matches_scipy():
    z = np.r_[np.geomspace(1e-3, 1e12, 200), 7.999, 8, 8.001]
    np.testing.assert_allclose(jax.jit(log_gamma)(z), special.gammaln(z), rtol=1e-12, atol=1e-12)


def test_the_negative_binomial_step_reaches_scipys_maximum():
    generator = np.random.default_rng(0)
    control, shift = generator.uniform(0.5, 2, 300), np.array([0.0, 3.0])
    y = 3.0 + generator.negative_binomial(2, 2 / (2 + generator.choice([4, 30], 300)))
    weights = np.stack([1 / y, y]) / np.stack([1 / y, y]).sum(axis=0)
    covariate = np.stack([control, np.ones(300)])
    limits = np.log([[[[1e-3, 3.001]], [[1e-3, 1e-3]]], np.full((2, 1, 2), 1e4)])
    arguments = y[None, None], covariate[None], shift[:, None]
    theta = jax.jit(negbin.maximise)(
        np.log([[[2.0, 9]], [[1, 1]]]), arguments, weights[None], limits
    )

    def loss(at, component):
        mean, size = np.exp(at)
        excess = (mean - shift[component]) * covariate[component]
        density = stats.nbinom.logpmf(y - shift[component], size, size / (size + excess))
        return -weights[component] @ density

    for component in range(2):
        best = optimize.minimize(loss, [2.5, 0], (component,), method="Nelder-Mead")
        assert loss(np.asarray(theta)[:, 0, component], component) < best.fun + 1e-3


@given(arrays(float, 5, elements=st.floats(-9, 9)), arrays(float, 5, elements=st.floats(1e-9, 9)))
def test_isotonic_matches_scipy(values, weights):
    expected = optimize.isotonic_regression(values, weights=weights).x
    np.testing.assert_allclose(
        jax.jit(isotonic)(values[None], weights[None])[0], expected, atol=1e-9
    )


@pytest.mark.parametrize("states", [2, 3, 4, 9])
def test_the_nodes_are_distinct_interior_and_favour_no_state(states):
    nodes = singleton_nodes(states)
    assert len(np.unique(nodes, axis=0)) == len(nodes) >= states
    assert nodes.min() > 0
    np.testing.assert_allclose(nodes.sum(axis=1), 1)
    np.testing.assert_allclose(nodes.mean(axis=0), 1 / states)
