"""EM reaches a maximum of the paper's likelihood, and never goes down on the way."""

from dataclasses import replace
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from jax.extend.core import subjaxprs

import omiczoo as oz
from omiczoo.execution.resources import make_run
from omiczoo.inference.mbasic.value import moves, selection
from omiczoo.inference.mbasic.value.kernel import Kernel
from omiczoo.inference.mbasic.value.local_search import LocalSearch, iterate
from omiczoo.inference.mbasic.value.starts import start_emission
from omiczoo.mbasic.storage import read_spec
from omiczoo.models.mbasic.value.mixture import singleton_nodes
from tests.mbasic import naive
from tests.support import assert_same_fit

pytestmark = pytest.mark.filterwarnings("ignore::omiczoo.FitWarning")

CASES = {
    "negbin": {"components": 2, "min_count": 3, "control_weight": 0.9},
    "binomial": {"states": 3, "singletons": "none"},
    "lognormal": {"singletons": "free", "control_weight": 1},
    "student-t": {"singletons": "none"},
    "beta-binomial": {"singletons": "none"},
}
FAMILIES = [pytest.param(name, marks=[pytest.mark.slow] * (name != "negbin")) for name in CASES]


@cache
def example(family):
    model = oz.MBASIC(family=family, clusters=2, tolerance=1e-8, **CASES[family])
    simulation = naive.simulate(model)
    return simulation, model.fit(simulation.data)


def searcher(model, data, run):
    prepared = model.prepare(data, None)
    kernel = Kernel(model._spec(prepared.covariate))
    start = start_emission(kernel.spec.emission, prepared.observations)
    placed = selection.place_for_em(kernel, prepared.observations, start, max(model.clusters), run)
    return LocalSearch(kernel, placed, run, start, max(model.clusters))


def enumerated(fit, data, likelihood=None):
    fitted, profiles, weights = naive.of_fit(fit, data)
    likelihood, groups = fitted if likelihood is None else likelihood, fit.to_arviz()
    if fit.settings.singletons == "none":
        return naive.enumerate_states(likelihood, profiles, weights)
    if fit.settings.singletons == "free":
        own = groups["estimates"]["own_probability"].values[:, None, None]
        profiles = np.broadcast_to(profiles, (len(own), *profiles.shape))
        profiles = np.concatenate([profiles, own.repeat(profiles.shape[2], axis=2)], axis=1)
        return naive.enumerate_states(likelihood, profiles, np.r_[weights, 1 - weights.sum()])
    nodes = singleton_nodes(fit.settings.states)[:, None].repeat(profiles.shape[1], axis=1)
    weights = np.r_[weights, groups["posterior"]["node_weight"].values.ravel()]
    return naive.enumerate_states(likelihood, np.concatenate([profiles, nodes]), weights)


@pytest.mark.parametrize("family", FAMILIES)
def test_what_a_fit_reports_follows_from_its_parameters(family):
    simulation, fit = example(family)
    log_likelihood, membership, states = enumerated(fit, simulation.data)
    assert fit.converged
    assert fit.metrics["log_likelihood"] == pytest.approx(log_likelihood.sum(), rel=1e-10)
    np.testing.assert_allclose(fit.probabilities[[1, 2]], membership[:, :2], atol=1e-8)
    np.testing.assert_allclose(fit.states(1), states[..., 0], atol=1e-6)
    assert (fit.calls == simulation.truth).to_numpy().mean() > 0.9

    likelihood, signal = naive.of_fit(fit, simulation.data)[0], fit.signal.to_numpy()
    expected = likelihood[..., -1] / likelihood.sum(axis=-1)
    expected[(likelihood == 1).all(axis=-1)] = np.nan
    np.testing.assert_allclose(signal, expected, atol=1e-6)
    assert fit.score(simulation.data) == pytest.approx(log_likelihood.mean(), abs=1e-3)


@pytest.mark.parametrize("family", FAMILIES)
def test_no_parameter_can_be_nudged_to_a_higher_likelihood(family):
    simulation, fit = example(family)
    posterior = fit.groups["posterior"]
    fitted, limits = posterior["distribution"], fit.groups["constant_data"]["limit"].values
    assert (np.diff(fitted.values[0, 0, 0]) >= -1e-9).all()
    for at in np.ndindex(len(fitted["parameter"]), 1, len(fitted["component"])):
        for factor in (0.99, 1.01):
            values = fitted.values.copy()
            values[0, 0][at] *= factor
            theta = read_spec(fit.settings, fit.groups).emission.family.unconstrain(values[0, 0])
            if np.diff(theta[0]).min() < -1e-9 or not limits[0][at] <= theta[at] <= limits[1][at]:
                continue
            groups = {
                **fit.groups,
                "posterior": posterior.assign(distribution=fitted.copy(data=values)),
            }
            likelihood = naive.of_fit(replace(fit, groups=groups), simulation.data)[0]
            nudged = enumerated(fit, simulation.data, likelihood)[0].sum()
            assert nudged < fit.metrics["log_likelihood"] + 2e-3


@pytest.mark.parametrize("family", FAMILIES)
def test_the_objective_never_falls(family):
    (simulation, fit), run = example(family), make_run()
    with run.scope():
        rough = searcher(fit.settings, simulation.data, run)
        base = rough._one_cluster_fit[0]._replace(theta=rough.start.theta)
        profiles = np.random.default_rng(0).dirichlet(np.ones(fit.settings.states), (2, 5))
        state = rough._arrange(base, profiles, np.array([0.9, 0.1]), 0.3)
        state.ties[1], state.parameters.profiles[1] = [0, 0, 1, 1, 2], profiles[1, [0, 0, 2, 2, 4]]
        end = iterate(rough.kernel, rough.data, run, [state], 1e-12, 30)
    assert len(end.trace) > 5
    assert end.trace[-1] > end.trace[0] + 10
    assert np.diff(end.trace).min() > -1e-8
    np.testing.assert_array_equal(*end.state.parameters.profiles[1, :2])


@pytest.mark.parametrize(
    ("family", "expected"),
    [
        # 9 samples; then the profiles; then the weights
        ("negbin", 9 * (2 * 3 + 1) + 2 * 5 + 2 + 11 - 1),
        pytest.param("binomial", 9 * 3 + 2 * 5 * 2 + 1, marks=pytest.mark.slow),
        pytest.param("lognormal", 9 * 2 * 2 + 400 + 2 + 2 * 5, marks=pytest.mark.slow),
    ],
)
def test_bic_counts_every_parameter_and_takes_the_loci_as_its_sample(family, expected):
    metrics = example(family)[1].metrics
    assert metrics["parameters"] == expected
    assert metrics["bic"] == pytest.approx(expected * np.log(400) - 2 * metrics["log_likelihood"])


@pytest.mark.slow
def test_a_control_is_plotted_saved_and_simulated(tmp_path):
    simulation, fit = example("negbin")
    assert [axes.get_title() for axes in fit.plot("control", samples=["r", "z"]).axes] == ["r", "z"]
    fit.save(tmp_path)
    assert_same_fit(fit, oz.load(tmp_path))
    drawn = fit.simulate()
    pd.testing.assert_frame_equal(drawn.control, simulation.data.control, check_names=False)
    np.testing.assert_array_equal(drawn.values.isna(), simulation.data.values.isna())


@pytest.mark.parametrize("flaw", ["merged", "swallowed"])
def test_moves_leave_a_local_maximum_that_em_cannot(flaw, fit, data):
    """One cluster is spent twice, while another is merged or left to the singletons."""
    run, true = make_run(), fit.to_arviz()["posterior"]["profile"].values[0, 0]
    third = (true[1] + true[2]) / 2 if flaw == "merged" else true[1]
    profiles = moves.soften(np.stack([true[0], true[0], third, true[3]]))
    with run.scope():
        rough = searcher(fit.settings, data, run)
        state = rough._arrange(rough._one_cluster_fit[0], profiles, np.ones(4) / 4, 0.3)
        stuck = iterate(rough.kernel, rough.data, run, [state], 1e-5, 100)
        freed = iterate(rough.kernel, rough.data, run, [rough.improve(stuck).state], 1e-6, 100)
    assert stuck.log_likelihood < fit.metrics["log_likelihood"] - 100
    assert freed.log_likelihood == pytest.approx(fit.metrics["log_likelihood"], abs=0.5)


@pytest.mark.slow
def test_a_search_on_a_sample_of_the_loci_ends_at_the_same_fit(fit, data, monkeypatch):
    monkeypatch.setattr(selection, "SEARCH_UNITS", 250)
    sampled = fit.settings.fit(data)
    assert sampled.metrics["log_likelihood"] == pytest.approx(
        fit.metrics["log_likelihood"], abs=0.1
    )
    pd.testing.assert_series_equal(sampled.assignments["cluster"], fit.assignments["cluster"])


def test_no_array_spans_loci_clusters_and_conditions(data):
    def sizes(jaxpr):
        for equation in jaxpr.eqns:
            yield from (variable.aval.size for variable in equation.outvars)
        for inner in subjaxprs(jaxpr):
            yield from sizes(inner)

    run, clusters = make_run(), 50
    with run.scope():
        rough = searcher(oz.MBASIC(clusters=clusters), data, run)
        profiles = np.full((clusters, 16, 2), 0.5)
        state = rough._arrange(rough.start.parameters, profiles, np.ones(clusters), 0.1)
        largest = max(sizes(jax.make_jaxpr(rough.kernel.step)(rough.data, state).jaxpr))
    assert 600 * clusters <= largest < 600 * clusters * 16 / 8


@pytest.mark.slow
def test_the_accelerators_plan_gives_the_same_fit_in_single_precision(fit, data, monkeypatch):
    monkeypatch.setenv("OMICZOO_PLAN", "accelerator")
    batched = replace(fit.settings, clusters=(3, 4, 5)).fit(data, precision="float32")
    assert batched.metrics["bic"] == pytest.approx(fit.metrics["bic"], abs=0.5)
    pd.testing.assert_series_equal(batched.assignments["cluster"], fit.assignments["cluster"])
    np.testing.assert_allclose(batched.states(), fit.states(), atol=0.02)
