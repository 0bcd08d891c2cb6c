"""The samplers against exact enumeration, and against their own prior (Geweke 2004)."""

from dataclasses import dataclass
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import softmax

import omiczoo as oz
from omiczoo.inference.loglinear.full.kernel import SpikeAndSlab
from omiczoo.inference.loglinear.full.surrogate import Reference, build
from omiczoo.inference.mcmc import Clock
from omiczoo.models.loglinear.full.density import Counts, Prior, log_probabilities
from omiczoo.models.loglinear.full.design import Design, Terms
from omiczoo.models.loglinear.full.simulate import cell_log_probabilities, draw_coefficients
from tests.loglinear import naive

BINARY = np.array([12, 3, 0, 6, 5, 9, 2, 14]).reshape(2, 2, 2)
THREE_LEVELS = np.array([9, 0, 5, 3, 0, 7, 2, 4, 11, 1, 3, 6]).reshape(2, 3, 2)
LIMIT = 4.5  # Monte Carlo standard errors


def z_scores(draws, expected, floor=0.0):
    """Draws are (chain, draw, quantity). Errors come from the means of 20 batches a chain."""
    means = draws.reshape(20 * len(draws), -1, draws.shape[-1]).mean(axis=1)
    error = means.std(axis=0, ddof=1) / np.sqrt(len(means))
    return (means.mean(axis=0) - expected) / np.hypot(error, floor)


@cache
def sampled(method, levels, variance, zero):
    table = BINARY if levels == BINARY.shape else THREE_LEVELS
    zeros = [{"x1": 0, "x2": 2, "x3": 0}] if zero else []
    model = oz.LogLinear(method=method, slab_variance=variance, structural_zeros=zeros, draws=4000)
    return model.fit(table)


def enumeration_errors(method, table, variance, zero=False, assumed_variance=None):
    fit = sampled(method, table.shape, variance, zero)
    blocks, possible = naive.design(table.shape), fit._data.possible
    models = naive.all_models(list(blocks), method == "hierarchical")
    models = models[-1:] if method == "bayes" else models
    variance = assumed_variance or variance
    exact = [
        naive.evidence([blocks[term] for term in model], table.ravel(), possible, variance)
        for model in models
    ]
    posterior = softmax([log_evidence for log_evidence, _ in exact])
    held = np.array([[term in model for term in blocks] for model in models])
    included = fit.groups["latent"]["included"].values
    visits = (included[:, :, None] == held).all(axis=-1)
    assert visits.any(axis=-1).all(), "a chain left the allowed models"
    beta = fit.groups["posterior"]["coefficient"].values
    predictor = (beta @ np.hstack(list(blocks.values())).T)[..., possible]
    logs = np.log(softmax(predictor, axis=-1))
    # The floors allow for the error of the integrals.
    return np.concatenate(
        [
            z_scores(visits, posterior, 3e-4 + 0.003 * posterior),
            z_scores(included, posterior @ held, 0.001),
            z_scores(logs, posterior @ [means for _, means in exact], 0.003),
        ]
    )


def test_hierarchical_equals_enumeration_on_three_binary_factors():
    assert np.abs(enumeration_errors("hierarchical", BINARY, None)).max() < LIMIT


def test_enumeration_notices_a_wrong_prior():
    assert np.abs(enumeration_errors("hierarchical", BINARY, None, False, 1.0)).max() > 2 * LIMIT


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "table", "variance", "zero"),
    [
        ("ssvs", BINARY, 2.0, False),
        ("ssvs", THREE_LEVELS, None, False),
        ("hierarchical", THREE_LEVELS, 0.5, True),
        ("bayes", THREE_LEVELS, None, False),
    ],
)
def test_samplers_equal_enumeration(method, table, variance, zero):
    assert np.abs(enumeration_errors(method, table, variance, zero)).max() < LIMIT


def test_bayes_factors_and_models_follow_from_the_draws():
    fit = sampled("hierarchical", BINARY.shape, None, False)
    orders = fit.bayes_factors().set_index("order")
    np.testing.assert_allclose(orders["prior"], np.array([1, 7, 10, 1]) / 19)
    saturated = fit.terms["inclusion"].iloc[-1]
    odds = saturated / (1 - saturated) * 18
    assert orders.loc[3, "log10_bayes_factor"] == pytest.approx(np.log10(odds))
    models = fit.models(100).set_index("generators")
    assert models["probability"].sum() == pytest.approx(1)
    assert models.loc["x1:x2:x3", "probability"] == pytest.approx(saturated)
    assert models["probability"].is_monotonic_decreasing


def test_the_surrogate_is_the_swept_gaussian(x64):
    terms = Terms(Design(THREE_LEVELS.shape), 3)
    matrix, counts = (
        np.hstack(list(naive.design(THREE_LEVELS.shape).values())),
        THREE_LEVELS.ravel(),
    )
    beta, active = np.linspace(-0.3, 0.3, 11), np.arange(11) % 3 == 0
    p, n = softmax(matrix @ beta), counts.sum()
    data = Counts(counts * 1.0, counts >= 0)
    swept = jax.jit(build, static_argnums=0)(
        Prior(terms, "independent", 2.0), data, Reference(beta, p), active
    )
    w = (2 * p + counts / n) / 3
    information = n * matrix.T @ (np.diag(w) - np.outer(w, w)) @ matrix
    covariance = np.linalg.inv((information + np.eye(11) / 2)[active][:, active])
    mean = covariance @ (matrix.T @ (counts - n * p) + information @ beta)[active]
    unit = float(swept.unit)
    np.testing.assert_allclose(unit * np.asarray(swept.linear)[active], mean)
    np.testing.assert_allclose(-(unit**2) * np.asarray(swept.matrix)[active][:, active], covariance)


@dataclass(frozen=True)
class Lopsided(Prior):
    """A planted bug: the slab lacks its normalising constant."""

    def log_density(self, parameters):
        return super().log_density(parameters) + 0.9 * parameters.included.sum()


def geweke_errors(prior, sweeps=20_000):
    """Redrawing the table after each sweep must leave the parameters at their prior."""
    terms, sampler = prior.terms, SpikeAndSlab(prior)
    possible = np.ones(terms.design.cells, bool)

    def sweep(state, key):
        table_key, step_key = jax.random.split(key)
        logs = log_probabilities(terms.to_cells(state.parameters.coefficients), possible)
        cells = jax.random.categorical(table_key, logs, shape=(6,))
        counts = Counts(jnp.zeros(len(possible)).at[cells].add(1), possible)
        # Sweep 0 rebuilds the surrogate from this table, and with no warm-up nothing adapts.
        state = sampler.step(step_key, counts, state, Clock(jnp.int32(0), jnp.int32(0)))
        return state, state.parameters.coefficients

    def summaries(beta):
        logs = np.apply_along_axis(lambda b: cell_log_probabilities(terms, b, possible), 1, beta)
        bounded = [np.tanh(beta), np.tanh(beta) ** 2, np.exp(logs).max(axis=1, keepdims=True)]
        return np.hstack([terms.totals(beta**2) > 0, *bounded])

    start = sampler.init(None, Counts(np.ones(len(possible)), possible), 0)
    chain = jax.lax.scan(sweep, start, jax.random.split(jax.random.key(0), sweeps))[1]
    direct = summaries(draw_coefficients(np.random.default_rng(0), prior, sweeps))
    error = direct.std(axis=0) / np.sqrt(sweeps) + 1e-9
    return z_scores(summaries(np.asarray(chain))[None], direct.mean(axis=0), error)


@pytest.mark.slow
@pytest.mark.parametrize(("selection", "variance"), [("independent", None), ("hierarchical", 1.0)])
def test_geweke(x64, selection, variance):
    prior = Prior(Terms(Design((3, 2, 2)), 3), selection, variance)
    assert np.abs(geweke_errors(prior)).max() < LIMIT + 0.5  # a t with 19 degrees of freedom


@pytest.mark.slow
def test_geweke_notices_a_planted_bug(x64):
    prior = Lopsided(Terms(Design((2, 2)), 2), "independent", 1.0)
    assert np.abs(geweke_errors(prior)).max() > 2 * LIMIT


def test_an_extended_run_equals_a_longer_one(tmp_path):
    oz.LogLinear(method="hierarchical", draws=300).fit(BINARY, checkpoint=tmp_path)
    extended = oz.LogLinear(method="hierarchical", draws=4000).fit(BINARY, checkpoint=tmp_path)
    for name, group in sampled("hierarchical", BINARY.shape, None, False).groups.items():
        assert group.identical(extended.groups[name])


def test_an_interaction_is_found_although_none_of_its_parts_matters():
    parity = np.indices((2, 2, 2)).sum(axis=0) % 2
    fit = oz.LogLinear(method="hierarchical").fit(10_000 + 2000 * parity)
    assert fit.converged
    assert fit.terms["inclusion"].tolist() == [1] * 7


def test_chains_escape_a_model_that_all_but_rules_out_an_occupied_cell():
    # Without the three-factor term, the third cell expects about 0.2 observations.
    table = np.array([56, 44, 4, 4, 32, 21, 2, 237]).reshape(2, 2, 2)
    fit = oz.LogLinear(method="hierarchical").fit(table)
    assert fit.converged
    assert fit.terms["inclusion"].iloc[-1] > 0.95


def test_a_short_run_is_not_converged():
    with pytest.warns(oz.FitWarning, match="Raise"):
        assert not oz.LogLinear(method="hierarchical", warmup=5, draws=10).fit(BINARY).converged


def test_a_constant_indicator_has_no_effective_sample_size():
    fit = oz.LogLinear(method="hierarchical").fit(BINARY * 10**6)
    mixing = fit.tables()["mixing"].set_index("quantity")
    assert fit.converged
    assert mixing.loc["the inclusion of x1", "constant"]
    assert np.isnan(mixing.loc["the inclusion of x1", "ess"])
    assert "in every draw or in none" in repr(fit)
    assert fit.bayes_factors()["log10_bayes_factor"].isna().all()


def test_the_pointwise_log_likelihood_has_one_entry_for_each_observation():
    fit = sampled("hierarchical", BINARY.shape, None, False)
    beta = fit.groups["posterior"]["coefficient"].values[1, 7]
    logs = np.log(softmax(np.hstack(list(naive.design(BINARY.shape).values())) @ beta))
    np.testing.assert_allclose(fit._pointwise()["counts"][1, 7], logs.repeat(BINARY.ravel()))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ssvs", "hierarchical"])
def test_the_defaults_mix_on_a_sparse_table(shared, method):
    fit = oz.LogLinear(method=method, draws=400).fit(shared / "data/rochdale/table.tsv")
    assert fit.converged
    assert fit.groups["latent"].sizes["contrast"] == 255
    assert fit.groups["posterior"].sizes["contrast"] == 38  # with two counts, ArviZ's 40 traces
