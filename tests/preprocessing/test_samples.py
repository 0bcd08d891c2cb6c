import warnings

import numpy as np
import pandas as pd
import pytest

import omiczoo as oz
from omiczoo.preprocessing import labels
from omiczoo.preprocessing.samples import check_samples
from omiczoo.report.samples import plot_samples

pytestmark = pytest.mark.filterwarnings("error::omiczoo.validation.errors.FitWarning")


def experiment(seed=0, replicates=3, logged=False):
    rng = np.random.default_rng(seed)
    group = np.repeat(range(5), replicates)
    logs = rng.normal(7, 2, (300, 1)) + rng.normal(0, 1, (300, 5))[:, group]
    logs += rng.normal(0, 0.2, logs.shape) + rng.normal(0, 0.4, len(group))
    values = logs if logged else rng.poisson(2**logs).astype(float)
    return values, pd.DataFrame({"group": group.astype(str)}, [f"s{i}" for i in range(len(group))])


def check(values, sheet):
    return check_samples(oz.Matrix(pd.DataFrame(values, columns=sheet.index), sheet), ["group"])


@pytest.mark.parametrize("logged", [False, True])
@pytest.mark.parametrize("replicates", [1, 2, 3])
def test_sound_samples_raise_no_warning(replicates, logged):
    for seed in range(5):
        table = check(*experiment(seed, replicates, logged))
        assert not table["problem"].any() and table["depth"].isna().all() == logged


def test_the_components_are_those_of_a_pca():
    from sklearn.decomposition import PCA

    values, sheet = experiment(logged=True)
    expected = PCA(2, svd_solver="full").fit_transform(values.T) / np.sqrt(len(values))
    np.testing.assert_allclose(check(values, sheet)[["pc1", "pc2"]].abs(), np.abs(expected))


FAULTS = {
    "failed library": (False, lambda v, rng: rng.binomial(v[:, 4].astype(int), 0.002)),
    "far from its replicates": (False, lambda v, rng: rng.permutation(v[:, 4])),
    "label may be wrong": (True, lambda v, rng: v[:, 12] + rng.normal(0, 0.2, len(v))),
    "another scale": (True, lambda v, rng: v[:, 4] - 12),
    "lacks": (True, lambda v, rng: np.where(rng.random(len(v)) < 0.9, np.nan, v[:, 4])),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_sample_is_named(fault):
    logged, spoil = FAULTS[fault]
    values, sheet = experiment(logged=logged)
    values[:, 4] = spoil(values, np.random.default_rng(0))
    with pytest.warns(oz.FitWarning, match=f"'s4'.*{fault}"):
        table = check(values, sheet)
    assert list(table.index[table["problem"] != ""]) == ["s4"]
    assert [text.get_text() for text in plot_samples(table).axes[1].texts] == ["s4"]


def test_two_similar_conditions_with_a_swap_are_named_but_not_a_paired_design():
    rng, group = np.random.default_rng(0), np.repeat(range(4), 3)
    sheet = pd.DataFrame({"group": group.astype(str)}, [f"s{i}" for i in range(12)])
    noise, effects = rng.normal(0, 1, (600, 12)), rng.normal(0, 0.9, (600, 4))[:, group]
    with pytest.warns(oz.FitWarning, match="may be swapped"):
        table = check((noise + effects)[:, [3, 1, 2, 0, *range(4, 12)]], sheet)
    assert list(table.index[table["problem"] != ""]) == ["s0", "s3"]
    donors = rng.normal(0, 3, (600, 3))[:, np.arange(12) % 3]
    assert not check(noise + effects + donors, sheet)["problem"].any()


def test_a_compendium_whose_studies_differ_in_noise_is_left_in_peace(monkeypatch):
    rng, group = np.random.default_rng(0), np.arange(600) // 2
    values = rng.normal(size=(300, 60))[:, group // 5] + rng.normal(0, 0.1, (300, 300))[:, group]
    values += rng.normal(size=values.shape) * rng.lognormal(-1.5, 0.5, 600)
    sheet = pd.DataFrame({"group": group.astype(str)}, [f"s{i}" for i in range(600)])
    with warnings.catch_warnings(action="ignore"):
        named = (check(values, sheet)["problem"].str.contains("label")).sum()
        monkeypatch.setattr(labels, "_COMPENDIUM", 10**6)
        assert named <= 6 < check(values, sheet)["problem"].str.contains("label").sum() / 2


def test_of_two_replicates_the_stray_one_is_named():
    values, sheet = experiment(replicates=2, logged=True)
    values[:, 3] += np.random.default_rng(0).normal(0, 1.5, len(values))
    with pytest.warns(oz.FitWarning):
        assert list(check(values, sheet).query("problem != ''").index) == ["s3"]


@pytest.mark.parametrize(("logged", "code"), [(True, -99), (True, 9999), (True, -77), (False, -1)])
def test_a_code_is_named(logged, code):
    values, sheet = experiment(logged=logged)
    values[7, 2:5] = code
    with pytest.warns(oz.FitWarning, match=f"'{code}' in 3 cells.*rows '7'.*'s2'"):
        assert not check(values, sheet)["problem"].any()


@pytest.mark.parametrize("values", [np.ones((1, 1)), np.zeros((40, 3)), np.full((40, 2), np.nan)])
@pytest.mark.filterwarnings("error")
def test_degenerate_matrices_pass(values):
    assert len(check_samples(oz.Matrix(pd.DataFrame(values)))) == values.shape[1]
