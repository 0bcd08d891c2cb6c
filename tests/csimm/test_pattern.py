"""Clustering by pattern, and learning contexts. The fits share one shape, and so one kernel."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import omiczoo as oz
from omiczoo.csimm.pattern.storage import modules_of
from omiczoo.inference.csimm.pattern.whitening import learn_whitening, to_patterns
from tests.support import assert_same_fit

pytestmark = pytest.mark.filterwarnings("ignore::omiczoo.validation.errors.FitWarning")
SIMULATION = oz.simulate("csimm", cluster_by="pattern", missing=0.03)
DATA, TRUTH = SIMULATION.data, SIMULATION.truth
MODEL = replace(SIMULATION.model, chains=2, warmup=100, draws=50)


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(DATA)


def test_modules_are_found_whatever_their_genes_baselines_and_strengths(fit):
    assert oz.adjusted_rand_index(fit.assignments["cluster"], TRUTH["cluster"]) > 0.95
    assert oz.adjusted_rand_index(fit.cut(5)["cluster"], TRUTH["cluster"]) > 0.95
    same = [TRUTH[x].to_numpy()[:, None] == TRUTH[x].to_numpy() for x in fit.contexts]
    assert np.abs(np.array([fit.ppp(x) for x in fit.contexts]) - same).mean() < 0.15
    moved = DATA.values * 3 - 2
    assert (fit.predict(moved)["cluster"] == fit.assignments["cluster"]).mean() > 0.97


def test_shuffled_values_make_no_modules():
    values, generator = DATA.values.to_numpy().copy(), np.random.default_rng(0)
    for row in values:
        row[~np.isnan(row)] = generator.permutation(row[~np.isnan(row)])
    fit = MODEL.fit(replace(DATA, values=pd.DataFrame(values, *DATA.values.axes)))
    assert (fit.assignments["cluster"] == 0).mean() > 0.8
    assert (fit.apart() < 0.8).all(axis=None)


def test_the_pointwise_density_sums_over_modules_and_leaves_out_gaps(fit):
    patterns, labels = fit.program_arguments()["patterns"], modules_of(fit.groups)[0]
    gene, means = patterns.gap_genes[0], fit.groups["clusters"]["module_mean"].values[0, 0]
    gaps = patterns.gap_directions[patterns.gap_genes == gene]
    seen = np.linalg.svd(gaps)[2][len(gaps) :]
    alpha = fit.groups["posterior"]["global_concentration"].values[0, 0]
    weights = np.bincount(np.delete(labels, gene), minlength=len(means))
    weights = weights + np.r_[1, np.full(len(means) - 1, alpha / (len(means) - 1))]
    densities = [
        [
            stats.norm(rho * seen @ mean, np.sqrt(1 - rho**2))
            .pdf(seen @ patterns.values[gene])
            .prod()
            for rho in patterns.correlations * (slot > 0)
        ]
        for slot, mean in enumerate(means)
    ]
    expected = np.log(np.average(np.mean(densities, 1), weights=weights))
    assert fit.groups["log_likelihood"]["expression"][0, 0, gene] == pytest.approx(expected, 1e-5)


@pytest.mark.slow
def test_it_saves_simulates_and_exports(fit, tmp_path):
    fit.save(tmp_path)
    assert_same_fit(fit, loaded := oz.load(tmp_path))
    assert (tmp_path / "apart.tsv").exists()
    new = loaded.simulate(seed=1)
    pd.testing.assert_frame_equal(new.values.isna(), DATA.values.isna(), check_names=False)
    assert (loaded.predict(new)["cluster"] == fit.assignments["cluster"]).mean() > 0.6
    exported = fit.to_arviz(prior_predictive=2, posterior_predictive=2)
    assert exported["prior_predictive"]["expression"].shape == (1, 2, 120, 18)


@pytest.mark.slow
def test_the_accelerator_plan_finds_the_same_in_float32(fit, monkeypatch):
    monkeypatch.setenv("OMICZOO_PLAN", "accelerator")
    other = MODEL.fit(DATA, precision="float32")
    assert np.abs(other.ppp() - fit.ppp()).to_numpy().mean() < 0.02


@settings(max_examples=15)
@given(st.integers(0, 1000), st.sampled_from([1e-200, 1, 1e200]), st.sampled_from([0, 0.3, 0.9]))
def test_a_pattern_ignores_baseline_and_strength(seed, unit, missing):
    generator = np.random.default_rng(seed)
    profiles = generator.normal(size=(30, 6))
    profiles[generator.random(profiles.shape) < missing] = np.nan
    profiles[0] = 0.1
    moved = unit * (profiles * generator.lognormal(size=(30, 1)) + generator.normal(size=(30, 1)))
    whitening = learn_whitening(profiles)
    first, second = (to_patterns(x, whitening, np.zeros(6, int)) for x in (profiles, moved))
    np.testing.assert_allclose(first.values, second.values, atol=1e-6)
    assert first.flat[0]
    assert np.isfinite(first.values).all()
    along = (first.gap_directions * first.values[first.gap_genes]).sum(1)
    np.testing.assert_allclose(along, 0, atol=1e-9)


def test_whitening_discounts_a_response_that_every_gene_has_some_of():
    generator = np.random.default_rng(0)
    modules, common = generator.normal(size=(10, 20)), generator.normal(size=20)
    profiles = np.repeat(modules, 60, 0) + 0.4 * generator.normal(size=(600, 20))
    whitening = learn_whitening(profiles + 2 * generator.normal(size=(600, 1)) * common)
    kept = [np.linalg.norm(x @ whitening) / np.linalg.norm(x) for x in (common, *modules)]
    assert kept[0] < 0.7 * min(kept[1:])


@pytest.mark.parametrize("cluster_by", ["value", "pattern"])
def test_contexts_are_learned(cluster_by):
    data = oz.simulate(
        "csimm", seed=7, genes=400, clusters=10, contexts=4, cluster_by=cluster_by
    ).data
    model = oz.CSIMM(learn_contexts=True, cluster_by=cluster_by)
    layout = model.prepare(data.values, None).layout
    assert (
        oz.adjusted_rand_index(layout.context, data.samples["context"][layout.samples].to_numpy())
        > 0.7
    )
