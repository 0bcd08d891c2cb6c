"""The variational fit, and what is concluded from the draws of either method."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from scipy.cluster.hierarchy import is_valid_linkage

import omiczoo as oz
from omiczoo.csimm import conclusions, standing, tree
from omiczoo.inference.csimm.pattern import variational
from omiczoo.inference.csimm.pattern.whitening import to_patterns
from omiczoo.inference.em import run_em
from omiczoo.inference.runtime import Run
from tests.support import example, fitted

pytestmark = pytest.mark.filterwarnings("ignore::omiczoo.FitWarning")


def frame(values):
    return pd.DataFrame(values).rename(index="g{}".format, columns="s{}".format)


def test_six_genes_pair_as_enumeration_says_but_more_surely(x64):
    rng, tuning = np.random.default_rng(0), variational.Tuning(variance=1.0, concentration=2.0)
    profiles = rng.normal(size=(2, 10))[[0, 0, 0, 1, 1, 1]] + rng.normal(0, 0.6, (6, 10))
    patterns = to_patterns(profiles, np.eye(10), np.zeros(10, int))._replace(
        correlations=np.array([0.8])
    )
    labellings = np.array(list(product(range(3), repeat=6)))

    def log_joint(labels):
        together = (labels[:, None] == labels) & (labels > 0)
        covariance = np.where(together, 0.64, 0) + np.diag(np.where(labels > 0, 0.36, 1))
        likelihood = stats.multivariate_normal(cov=covariance).logpdf(patterns.values.T).sum()
        return likelihood + special.gammaln(np.bincount(labels, minlength=3) + 1).sum()

    shares = special.softmax([log_joint(labels) for labels in labellings])
    exact = np.tensordot(
        shares, (labellings[:, :, None] == labellings[:, None]) & (labellings[:, None] > 0), 1
    )
    size = np.eye(2, dtype="f")[None, [0, 1, 0, 1, 0, 1]]
    start = variational.Expected(size, size * 0.64 / 0.36, size * 0.8 / 0.36)
    end = run_em(
        variational.Kernel(tuning), patterns, start, Run(), tolerance=1e-5, max_iterations=500
    ).best()
    found, pairs = end.parameters.size @ end.parameters.size.T, np.triu_indices(6, 1)
    assert np.abs(found - exact)[pairs].max() < 0.1 < np.ptp(exact[pairs])


@pytest.mark.slow
@pytest.mark.parametrize(("cluster_by", "noise"), [("value", 1.1), ("pattern", 1.0)])
def test_overlapping_clusters_pair_as_under_the_sampler(cluster_by, noise):
    made = oz.simulate("csimm", cluster_by=cluster_by, noise=noise)
    exact = replace(made.model, warmup=200, draws=60).fit(made.data).ppp().to_numpy()
    found = replace(made.model, method="variational", thin=None).fit(made.data).ppp().to_numpy()
    pairs = np.triu_indices(len(exact), 1)
    assert np.corrcoef(exact[pairs], found[pairs])[0, 1] > 0.9


@pytest.mark.parametrize("case", ["csimm-variational", "csimm-pattern-variational"])
def test_it_reports_its_starts_and_no_r_hat(case):
    fit = fitted(case)
    assert "max_rhat" not in fit.metrics and fit.metrics["min_chain_agreement"] > 0.7
    assert any("variational starts" in line for line in fit.findings())
    assert "trace" not in fit.plots()


def test_the_tree_of_blocks_cuts_like_the_exact_one(monkeypatch):
    data, truth, model = example("csimm-variational")
    monkeypatch.setattr(tree, "EXACT", 40)
    fit = model.fit(data)
    assert is_valid_linkage(fit.tree) and (np.diff(fit.tree[:, 2]) >= 0).all()
    assert fit.tree[-1, 3] == len(truth)
    # Above the true clusters, merges tie, and either tree may take them in any order.
    count = truth["cluster"].nunique()
    exact = fitted("csimm-variational").cut(count)["cluster"]
    assert oz.adjusted_rand_index(fit.cut(count)["cluster"], exact) == 1


@pytest.mark.parametrize("cluster_by", ["value", "pattern"])
def test_a_continuum_and_a_single_module_are_no_modules(cluster_by):
    rng, model = np.random.default_rng(0), oz.CSIMM(method="variational", cluster_by=cluster_by)
    bump = 3 * np.exp(-((np.linspace(0, 6, 24) - rng.uniform(0, 6, (400, 1))) ** 2))
    single = rng.normal(size=24) * rng.lognormal(0, 0.4, (400, 1))
    four = rng.normal(size=(4, 24))[rng.integers(4, size=400)]
    for means, separate in ((bump, False), (single, False), (four, True)):
        fit = model.fit(frame(means + rng.normal(0, 0.5, means.shape)))
        doubted = any("no separate modules" in line for line in fit.warnings)
        assert (not doubted and fit.metrics["clusters"] > 1) == separate


def test_a_context_is_listed_where_a_module_stands_out_and_not_once_they_are_shuffled():
    rng, clustering = np.random.default_rng(0), np.repeat(np.arange(1, 21), 20)
    context = np.repeat(np.arange(20), 6)
    values = rng.normal(size=(20, 120)) * (0.3 + 3 * (context == np.arange(20)[:, None]))
    values = values[clustering - 1] + rng.normal(0, 0.3, (400, 120))
    values[:, context == 0] *= 10  # stirs every module, and so tells none

    def listed(labels):
        means = pd.DataFrame(values, columns=pd.MultiIndex.from_arrays([labels, range(120)]))
        return standing.distances(means, clustering).query("fdr <= 0.05")

    found = listed(context)
    assert (found["context"] == found["cluster"] - 1).sum() >= max(18, len(found) - 2)
    assert np.mean([len(listed(rng.permutation(context))) for _ in range(5)]) < 2


@pytest.mark.slow
def test_without_draws_the_chains_run_until_they_pass_or_say_that_the_budget_ended(monkeypatch):
    data, _, model = example("csimm-pattern")
    model = replace(model, draws=None)
    monkeypatch.setattr(conclusions, "_FIRST_DRAWS", 5)
    fit = model.fit(data)
    draws = fit.groups["posterior"].sizes["draw"]
    assert fit.converged and 5 < draws < 600
    pd.testing.assert_frame_equal(fit.ppp(), replace(model, draws=draws).fit(data).ppp())
    monkeypatch.setattr(conclusions, "_MOST_DRAWS", 10)
    assert any("budget of 10 draws" in line for line in model.fit(data).warnings)
