import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.util import log_density
from scipy import integrate, stats
from scipy.special import gammaln, softmax

import omiczoo as oz
from omiczoo.models.loglinear.contrasts import contrasts
from omiczoo.models.loglinear.full import hierarchy
from omiczoo.models.loglinear.full.density import Counts, Parameters, Prior, log_joint
from omiczoo.models.loglinear.full.design import Design, Terms
from omiczoo.models.loglinear.full.program import program
from omiczoo.models.loglinear.full.simulate import draw_coefficients, draw_slab_variances
from tests.loglinear import naive

LEVELS = (2, 3, 2)
TERMS = Terms(Design(LEVELS), 3)
COUNTS = np.array([3, 0, 5, 1, 0, 7, 2, 2, 9, 0, 1, 4])
POSSIBLE = np.arange(12) != 4
INCLUDED = np.array([1, 1, 0, 1, 0, 0, 0], bool)
SLAB = np.random.default_rng(0).normal(size=11)
BETA = SLAB * INCLUDED[TERMS.owners]


def binary(factors):
    return Terms(Design((2,) * factors), factors)


@given(st.lists(st.integers(2, 5), min_size=1, max_size=4), st.integers(1, 4))
def test_the_transforms_equal_an_explicit_design(levels, max_order):
    terms = Terms(Design(tuple(levels)), min(max_order, len(levels)))
    blocks = naive.design(levels, terms.max_order)
    matrix = np.hstack(list(blocks.values()))
    beta, residual = (np.random.default_rng(0).normal(size=size) for size in matrix.shape[::-1])
    np.testing.assert_allclose(terms.to_cells(beta), matrix @ beta, atol=1e-10)
    np.testing.assert_allclose(terms.to_coefficients(residual), matrix.T @ residual, atol=1e-10)
    assert [tuple(hierarchy.members(code, len(levels))) for code in terms.codes] == list(blocks)
    assert terms.widths.tolist() == [block.shape[1] for block in blocks.values()]


def test_contrasts_stay_orthogonal_with_many_levels():
    matrix = contrasts(300)
    np.testing.assert_allclose(matrix.T @ matrix / 300, np.eye(300), atol=1e-9)
    np.testing.assert_allclose(contrasts(2), [[1, -1], [1, 1]])


@pytest.mark.parametrize("variance", [None, 0.7])
def test_the_log_density_equals_scipy(x64, variance):
    matrix = np.hstack(list(naive.design(LEVELS).values()))
    p = softmax((matrix @ BETA)[POSSIBLE])
    expected = stats.multinomial(COUNTS.sum(), p).logpmf(COUNTS[POSSIBLE])
    expected -= gammaln(COUNTS.sum() + 1) - gammaln(COUNTS + 1).sum()
    expected += sum(naive.log_slab(BETA[TERMS.owners == a], variance) for a in (0, 1, 3))
    prior = Prior(TERMS, "independent", variance)
    ours = jax.jit(log_joint, static_argnums=0)(
        prior, Parameters(BETA, INCLUDED), Counts(COUNTS * 1.0, POSSIBLE)
    )
    assert ours == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("selection", ["independent", "hierarchical"])
def test_the_program_agrees_with_the_kernels(x64, selection):
    options = {"selection": selection, "slab_variance": 0.7, "possible": POSSIBLE}

    @jax.jit
    def gap(switches, slab):
        values = {"switch": switches, "slab": slab}
        total, trace = log_density(program, (LEVELS, COUNTS.sum(), COUNTS), options, values)
        state = Parameters(trace["coefficient"]["value"], trace["included"]["value"])
        ours = log_joint(Prior(TERMS, selection, 0.7), state, Counts(COUNTS * 1.0, POSSIBLE))
        return total - ours, state.included

    # Sum out what the kernels do not have: idle slabs, and switches that do not matter.
    masses = {}
    for switches in np.indices((2,) * 7).reshape(7, -1).T:
        difference, included = map(np.asarray, gap(switches, SLAB))
        idle = stats.norm(0, 0.7**0.5).logpdf(SLAB[~included[TERMS.owners]]).sum()
        masses.setdefault(tuple(included), []).append(difference - idle)
    assert len(masses) == (128 if selection == "independent" else 19)
    assert np.ptp([np.logaddexp.reduce(parts) for parts in masses.values()]) < 1e-9


def test_the_programs_inverse_gamma_integrates_to_the_kernels_slab(x64):
    model = handlers.substitute(handlers.seed(program, 0), {"slab": np.array([1.3])})

    @jax.jit
    def density(variance):
        hidden = handlers.block(model, hide=["counts"])
        values = {"slab_variance": variance[None]}
        return log_density(hidden, ((2,), 1), {"selection": "none"}, values)[0]

    area = integrate.quad(lambda v: np.exp(density(np.asarray(v))), 0, np.inf)[0]
    ours = Prior(binary(1), "none").log_density(Parameters(np.array([1.3]), np.array([True])))
    assert np.log(area) == pytest.approx(float(ours), abs=1e-7)


@pytest.mark.slow
def test_numpyro_draws_from_the_program_and_samples_it(x64):
    drawn = Predictive(program, num_samples=50)(jax.random.key(0), LEVELS, 40, possible=POSSIBLE)
    assert (drawn["counts"].sum(axis=1) == 40).all()
    assert not drawn["counts"][:, 4].any()
    mcmc = MCMC(NUTS(program), num_warmup=300, num_samples=1000, progress_bar=False)
    fit = oz.LogLinear(method="bayes").fit(COUNTS.reshape(LEVELS))
    mcmc.run(jax.random.key(0), **fit.program_arguments())
    theirs = np.asarray(mcmc.get_samples()["coefficient"])
    ours = fit.groups["posterior"]
    error = ours["coefficient"].mean(["chain", "draw"]).values - theirs.mean(axis=0)
    assert (np.abs(error) < 4.5 * theirs.std(axis=0) / np.sqrt(300)).all()


@given(st.sets(st.integers(1, 31), max_size=6))
def test_closure_and_generators(codes):
    array = np.array(sorted(codes), int)
    parts = {part for code in codes for part in range(1, 32) if part & code == part}
    maximal = {a for a in codes if not any(a != b and a & b == a for b in codes)}
    assert set(np.flatnonzero(hierarchy.closure(array, 5))) == parts
    assert set(hierarchy.generators(array, 5)) == maximal


@pytest.mark.parametrize("hierarchical", [False, True])
def test_the_prior_of_each_order_equals_enumeration(hierarchical):
    models = naive.all_models(list(naive.design(LEVELS)), hierarchical)
    expected = np.bincount([max(map(len, model), default=0) for model in models]) / len(models)
    logs = hierarchy.log_order_prior(TERMS, hierarchical, np.random.default_rng(0))
    np.testing.assert_allclose(np.exp(logs), expected)


@pytest.mark.parametrize(
    ("factors", "dedekind", "tolerance"),
    [(5, 7581, 1e-9), (6, 7828354, 0.15), (7, 2414682040998, 0.25)],
)
def test_hierarchical_models_number_one_less_than_dedekinds(factors, dedekind, tolerance):
    generator = np.random.default_rng(0)
    logs = hierarchy.log_order_prior(binary(factors), True, generator, [factors - 1, factors])
    # Just one model has no term, and just one is saturated.
    np.testing.assert_allclose(logs[[0, -1]], -np.log(dedekind - 1), atol=tolerance)


def test_a_rare_order_gets_the_count_of_full_enumeration():
    generator = np.random.default_rng(0)
    exact = np.diff(np.exp(hierarchy.count_models(binary(5), generator)[0]))[3]
    counted = hierarchy._log_count_reaching(Terms(Design((2,) * 5), 4), generator)
    assert np.exp(counted) == pytest.approx(exact)


def test_slab_variances_drawn_given_prior_draws_follow_their_prior():
    generator = np.random.default_rng(0)
    beta = draw_coefficients(generator, Prior(TERMS, "independent"), 4000)
    variances = draw_slab_variances(generator, TERMS, Parameters(beta, TERMS.totals(beta**2) > 0))
    assert stats.kstest(variances.ravel(), stats.invgamma(3, scale=2).cdf).pvalue > 1e-4
