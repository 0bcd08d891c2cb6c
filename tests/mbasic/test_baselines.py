"""The two-stage baselines."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.cluster import hierarchy

import omiczoo as oz
from omiczoo.inference.mbasic.value import baselines
from tests.support import assert_same_fit

pytestmark = pytest.mark.slow


def test_se_mc_is_the_observed_family_on_states_called_without_clusters(fit, data, tmp_path):
    staged = replace(fit.settings, method="se-mc").fit(data)
    alone = oz.MBASIC(clusters=1, singletons="none").fit(data)
    assert (staged.calls == alone.calls).to_numpy().mean() > 0.999
    observed = oz.MBASIC(family="observed", clusters=4).fit(staged.calls)
    pd.testing.assert_frame_equal(staged.assignments, observed.assignments)
    pd.testing.assert_frame_equal(staged.predict(data), staged.assignments)
    assert set(np.unique(observed.simulate().values)) == {1, 2}
    with pytest.raises(oz.InputError, match="not comparable"):
        oz.compare([fit, staged])
    staged.save(tmp_path)
    assert_same_fit(staged, oz.load(tmp_path))


def test_pe_mc_keeps_the_first_stages_distributions(fit, data, truth):
    staged = replace(fit.settings, method="pe-mc").fit(data)
    first = replace(fit.settings, method="se-hc").fit(data)
    pd.testing.assert_frame_equal(staged.distributions, first.distributions)
    assert staged.metrics["log_likelihood"] < fit.metrics["log_likelihood"] - 0.1
    assert oz.adjusted_rand_index(staged.assignments["cluster"], truth["cluster"]) > 0.9


def test_se_hc_cuts_wards_tree(fit, data, monkeypatch):
    model = replace(fit.settings, method="se-hc")
    tree = model.fit(data)
    expected = hierarchy.cut_tree(hierarchy.ward(tree.calls), 4).ravel()
    assert oz.adjusted_rand_index(tree.assignments["cluster"], expected) > 0.97
    assert set(tree.assignments["probability"]) == {1}
    assert (tree.predict(data)["cluster"] == tree.assignments["cluster"]).mean() > 0.97
    monkeypatch.setattr(baselines, "TREE_UNITS", 200)
    sampled = model.fit(data).assignments["cluster"]
    assert oz.adjusted_rand_index(sampled, expected) > 0.9
