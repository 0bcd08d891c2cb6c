import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import softmax

import omiczoo as oz
from omiczoo.cli.mixl import command
from omiczoo.report.plotting import to_png
from tests.mixl.support import (
    example,
    fitted,
    mixture_of,
    naive_log_joint,
    naive_log_likelihood,
    with_values,
)

QUICK = oz.MixL(level="strain", time="minute", clusters=4, covariance="full", starts=3)
quiet = pytest.mark.filterwarnings("ignore::omiczoo.validation.errors.FitWarning")


def values():
    return example().data.values.to_numpy(copy=True)


def assert_healthy(fit):
    assert np.isfinite(fit.metrics["bic"])
    np.testing.assert_allclose(fit.probabilities.sum(axis=1), 1)
    assert np.linalg.eigvalsh(fit.covariances).min() > 0
    assert (fit.summary()["weight"] * len(fit.assignments)).min() > 1.99


def test_the_tree_is_found_and_siblings_share_their_first_level():
    fit, truth = fitted(), example().truth
    assert oz.adjusted_rand_index(fit.assignments["parent"], truth["parent"]) > 0.98
    assert (fit.metrics["parents"], fit.metrics["clusters"]) == (3, 4)
    one, other = fit.tree.index[fit.tree["wt"].duplicated(keep=False)]
    np.testing.assert_allclose(fit.means.loc[one][:3], fit.means.loc[other][:3], atol=1e-12)
    np.testing.assert_allclose(*fit.covariances.sel(cluster=[one, other])[:, :3, :3], atol=1e-12)
    assert fit.summary().loc[one, "shares"] == f"wt with {other}"


def test_the_true_effects_are_kept_and_most_true_zeros_are_found():
    fit = fitted()
    means = example().data.values.groupby(fit.assignments["cluster"]).mean().to_numpy()
    true = np.abs(np.hstack([means[:, :3], means[:, 3:] - means[:, :3]])) > 0.8
    found = fit.coefficients.pivot(index="cluster", columns="term", values="estimate")
    found = found.reindex(columns=fit.groups["constant_data"]["term"].values).notna().to_numpy()
    assert found[true].all()
    assert found[~true].mean() < 0.3  # local BIC keeps a true zero about one time in thirty


def test_the_reported_numbers_are_scipys():
    fit, new = fitted(), example(seed=1).data
    log_likelihood = naive_log_likelihood(mixture_of(fit), values()).sum()
    assert fit.metrics["log_likelihood"] == pytest.approx(log_likelihood)
    assert fit.metrics["bic"] == pytest.approx(
        fit.metrics["parameters"] * np.log(400) - 2 * log_likelihood
    )
    assert fit.search.query("chosen")["bic"].item() == fit.search["bic"].min() == fit.metrics["bic"]
    expected = softmax(naive_log_joint(mixture_of(fit), new.values.to_numpy()), axis=1)
    np.testing.assert_allclose(fit.predict(new)["probability"], expected.max(axis=1))
    pd.testing.assert_frame_equal(fit.predict(example().data), fit.assignments)


def test_predict_treats_an_absent_condition_as_missing_and_refuses_a_new_one():
    fit, data = fitted(), example().data
    part = oz.Matrix(data.values.iloc[:, :5], data.samples[:5])
    blanked = np.hstack([values()[:, :5], np.full((400, 1), np.nan)])
    with pytest.warns(oz.FitWarning, match="no sample of 'mut:60'"):
        assert fit.score(part) == pytest.approx(
            naive_log_likelihood(mixture_of(fit), blanked).mean()
        )
    with pytest.raises(oz.InputError, match="has not seen: 'ko:0'"):
        fit.predict(data.values, samples=data.samples.replace("mut", "ko"))


@pytest.mark.parametrize("form", ["full", "tied", "scaled", "diagonal"])
def test_auto_picks_the_true_covariance(form):
    fit = replace(QUICK, covariance="auto").fit(example(covariance=form).data)
    assert fit.metrics["covariance"] == form


def test_renaming_ids_and_changing_units_change_nothing():
    data, fit = example().data, QUICK.fit(example().data)
    for scale in (1e-8, 1e8):
        renamed = (data.values * scale).set_axis([f"x{400 - n}" for n in range(400)])
        other = QUICK.fit(renamed, samples=data.samples)
        np.testing.assert_allclose(other.probabilities, fit.probabilities, atol=1e-6)
        np.testing.assert_allclose(other.means / scale, fit.means, atol=1e-6)


@pytest.mark.parametrize("covariance", ["full", "scaled"])
@pytest.mark.parametrize("fault", ["constant", "centred"])
def test_a_determined_condition_is_reported_and_does_no_harm(fault, covariance):
    odd = values()
    odd[:, 5] = 2.5 if fault == "constant" else -odd[:, :5].sum(axis=1)
    with pytest.warns(oz.FitWarning, match="'mut:60' are constant, or follow exactly"):
        fit = replace(QUICK, covariance=covariance).fit(with_values(odd))
    assert_healthy(fit)
    assert oz.adjusted_rand_index(fit.assignments["cluster"], example().truth["cluster"]) > 0.9


@quiet
@pytest.mark.parametrize("copies", [20, 60, 200])
def test_duplicated_genes_make_no_collapsed_cluster(copies):
    odd = values()
    odd[:copies] = odd[0]
    fit = replace(QUICK, clusters=5, starts=10).fit(with_values(odd))
    assert_healthy(fit)
    narrowest = np.linalg.eigvalsh(fit.covariances).min(axis=1)
    assert narrowest.min() > 0.01 * np.median(narrowest)


def test_only_a_cluster_that_needs_it_is_shrunk():
    odd = values()
    odd[:40] = 9
    with pytest.warns(oz.FitWarning, match="covariance of cluster 5 was shrunk"):
        fit = replace(QUICK, clusters=5).fit(with_values(odd))
    assert fit.assignments["cluster"].eq(5).tolist() == [True] * 40 + [False] * 360
    assert np.linalg.eigvalsh(fit.covariances).min() > 1e-3


def test_one_wild_gene_spoils_no_cluster():
    odd = values()
    odd[0] = 1e4
    fit = replace(QUICK, starts=10).fit(with_values(odd))
    assert oz.adjusted_rand_index(fit.assignments["cluster"], example().truth["cluster"]) > 0.95


@quiet
@settings(max_examples=12)
@given(
    st.sampled_from([0, 1e-8, 1, 1e8, 1e200]),
    st.sampled_from(["counts", "binary", "outlier", "copies"]),
    st.sampled_from(["full", "tied", "scaled", "diagonal"]),
)
def test_odd_values_give_a_healthy_fit_or_a_clear_error(scale, kind, covariance):
    odd = {
        "counts": np.round(np.exp(8 * np.abs(values()))),
        "binary": values() > 0,
        "outlier": np.vstack([values()[1:], np.full(6, 1e4)]),
        "copies": np.tile(values()[:4], (100, 1)),
    }[kind]
    try:
        fit = replace(QUICK, covariance=covariance, clusters=(1, 2, 3)).fit(
            with_values(odd * float(scale))
        )
    except oz.InputError as error:
        assert "nothing to cluster" in str(error) or "Rescale" in str(error)
    else:
        assert_healthy(fit)


def test_a_gene_without_values_is_kept_but_does_not_count():
    data = example().data
    with pytest.warns(oz.FitWarning, match="no values .1: 'empty'"):
        fit = QUICK.fit(data.values.reindex([*data.values.index, "empty"]), samples=data.samples)
    assert fit.metrics["bic"] == QUICK.fit(data).metrics["bic"]
    np.testing.assert_allclose(fit.probabilities.loc["empty"], fit.summary()["weight"])


@pytest.mark.slow
def test_one_condition_without_a_sheet_is_a_plain_mixture():
    generator, labels = np.random.default_rng(0), np.arange(400) % 2
    fit = oz.MixL(clusters=range(1, 4), starts=3).fit(
        (generator.normal(size=400) + 9 * labels)[:, None]
    )
    assert oz.adjusted_rand_index(fit.assignments["cluster"].to_numpy(), labels) == 1
    assert len(fit.coefficients) == 2
    assert np.isfinite(fit.score(fit.simulate()))
    assert all(to_png(fit.plot(kind), 20) for kind in ("profiles", "tree", "bic"))


def test_a_fit_that_stopped_early_or_at_the_end_of_its_range_says_so():
    with pytest.warns(oz.FitWarning, match="had not settled"):
        assert not replace(QUICK, max_iterations=2).fit(example(separation=2.5).data).converged
    with pytest.warns(oz.FitWarning, match="3, is the largest that was tried"):
        replace(QUICK, clusters=(2, 3)).fit(example().data)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: frame[:1], r"more clusters \(4\) than genes"),
        (lambda frame: frame[:6], "need at least 8"),
        (lambda frame: frame * 0, "nothing to cluster"),
        (lambda frame: frame.assign(wt_30=np.nan), "wt.30"),
    ],
)
def test_unusable_data_are_refused(change, message):
    with pytest.raises(oz.InputError, match=message):
        QUICK.fit(change(example().data.values), samples=example().data.samples)


@pytest.mark.parametrize(
    "setting",
    [{"design": "IV"}, {"covariance": "VVV"}, {"starts": 0}, {"time": "strain"}, {"sparse": 1}],
)
def test_bad_settings_are_refused(setting):
    with pytest.raises(oz.InputError, match=next(iter(setting))):
        replace(QUICK, **setting)


def test_a_search_resumes_from_any_part_of_its_checkpoint(tmp_path):
    model, data = example().model, example().data
    model.fit(data, checkpoint=tmp_path)
    steps = sorted(tmp_path.glob("*.npz"))
    assert len(steps) > 10
    for step in steps[::2]:
        step.unlink()
    pd.testing.assert_frame_equal(
        model.fit(data, checkpoint=tmp_path).search, fitted().search, check_exact=True
    )


@pytest.mark.slow
def test_the_command_takes_a_design_file_which_the_result_keeps(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("omiczoo.cli.fitting.enable_compilation_cache", lambda: None)
    example().save("in")
    design = pd.DataFrame(np.tile(np.eye(3), (2, 1)), example().data.samples.index, list("abc"))
    design.assign(shift=[0, 0, 0, 1, 1, 1]).to_csv("design.tsv", sep="\t")
    arguments = "in/expression.tsv --samples in/samples.tsv --level strain --time minute --out out"
    arguments += " --clusters 4 --covariance full --starts 2 --design design.tsv --dense"
    result = CliRunner().invoke(command, arguments, catch_exceptions=False)
    assert "400 genes fall into 4 clusters" in result.stdout
    fit = oz.load("out")
    assert fit.coefficients["term"].tolist() == ["a", "b", "c", "shift"] * 4
    difference = fit.means.to_numpy()[:, 3:] - fit.means.to_numpy()[:, :3]
    np.testing.assert_allclose(np.ptp(difference, axis=1), 0, atol=1e-10)
    assert json.loads((tmp_path / "out/summary.json").read_text())["clusters"] == 4
    assert fit.settings == replace(
        QUICK, starts=2, sparse=False, design=pd.read_csv("design.tsv", sep="\t", index_col=0)
    )


@pytest.mark.slow
def test_a_tree_of_three_levels_is_found_through_missing_values():
    truth = oz.simulate("mixl", levels=3, times=2, missing=0.05, genes=600)
    fit = replace(truth.model, clusters=4).fit(truth.data)
    assert fit.tree.max().tolist() == [3, 4, 4]
    assert oz.adjusted_rand_index(fit.assignments["cluster"], truth.truth["cluster"]) > 0.9
    expected = naive_log_likelihood(mixture_of(fit), truth.data.values.to_numpy()).sum()
    assert fit.metrics["log_likelihood"] == pytest.approx(expected)


@quiet
@pytest.mark.slow
def test_fission_is_fitted_at_least_as_well_as_by_mclust(shared):
    folder = shared / "data/fission780"
    data = oz.read_matrix(folder / "expression.tsv", folder / "samples.tsv")
    reference = pd.read_csv(shared / "reference/fission780_mclust_vvv.tsv", sep="\t", index_col=0)
    plain = oz.MixL(clusters=range(2, 16), covariance="full").fit(data).search.set_index("clusters")
    assert plain["parameters"].tolist() == reference["parameters"][1:].tolist()
    # Only the chosen model is polished, and mclust finds the same optimum at 3 and 4 clusters.
    assert (plain["log_likelihood"] - reference["log_likelihood"]).min() > -0.05
    assert oz.MixL(level="strain", time="minute").fit(data).metrics["bic"] < 568.3
