"""Using a fit. Most of these share one shape, and so one compilation."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import omiczoo as oz
from omiczoo.inference.mbasic.value.local_search import LocalSearch
from omiczoo.report.plotting import to_png
from tests.support import assert_same_fit, invoke

quietly = pytest.mark.filterwarnings("ignore::omiczoo.FitWarning")


@pytest.mark.slow
def test_both_phases_find_the_true_structure_from_the_command_line(tmp_path):
    simulation = oz.simulate("mbasic", clusters=3, tied=2, seed=3)
    simulation.save(tmp_path)
    files = tmp_path / "counts.tsv", "--samples", tmp_path / "samples.tsv"
    options = "--clusters", "1:4", "--tie", "cell", "--tie", "factor", "--similar-to", "locus001"
    assert invoke("mbasic", *files, *options, "--out", tmp_path / "out").exit_code == 0

    def table(name):
        return pd.read_csv(tmp_path / "out" / f"{name}.tsv", sep="\t")

    tried, fit = table("search"), oz.load(tmp_path / "out")
    assert list(tried["clusters"]) == [1, 2, 3, 4, 3, 3, 3]
    assert list(tried["tied_by_cell"] + tried["tied_by_factor"]) == [0, 0, 0, 0, 1, 2, 3]
    chosen = tried[tried["chosen"]].squeeze()
    assert (chosen["tied_by_cell"], chosen["tied_by_factor"]) == (0, 2)
    assert chosen["bic"] == tried["bic"].min()
    assert chosen["parameters"] == tried["parameters"][2] - 2 * 8
    tied = fit.profiles()[fit.summary()["tie"].drop(0) == "factor"].to_numpy()
    np.testing.assert_array_equal(tied[:, ::2], tied[:, 1::2])
    assert list(table("states")) == ["id", *simulation.data.samples["condition"].unique()]
    assert list(table("similar")["id"]) == list(fit.similar("locus001").index)


def test_aic_chooses_by_aic_and_the_end_of_a_range_is_pointed_out(data):
    with pytest.warns(oz.FitWarning, match="AIC chose 4 clusters, the most that were tried"):
        fit = oz.MBASIC(clusters=[2, 4], criterion="aic").fit(data)
    assert fit.metrics["aic"] == 2 * fit.metrics["parameters"] - 2 * fit.metrics["log_likelihood"]


def test_an_unconverged_fit_says_so(fit, data):
    with pytest.warns(oz.FitWarning, match="had not converged"):
        assert not replace(fit.settings, max_iterations=1).fit(data).converged


def test_the_order_of_the_sheet_and_the_names_of_loci_change_nothing(fit, data):
    order = np.random.default_rng(0).permutation(len(data.samples))
    values = data.values.set_axis([f"x{-index}" for index in range(len(data.values))])
    other = fit.settings.fit(values, samples=data.samples.iloc[order])
    assert other.metrics == fit.metrics
    assert list(other.states()) == list(data.samples["condition"].iloc[order].unique())
    np.testing.assert_array_equal(other.states()[fit.states().columns], fit.states())
    np.testing.assert_allclose(other.predict(values)["probability"], fit.assignments["probability"])


@quietly
def test_a_resumed_search_equals_an_unbroken_one(data, tmp_path, monkeypatch):
    model = oz.MBASIC(clusters=range(2, 5))
    with monkeypatch.context() as patch:
        patch.setattr(LocalSearch, "grown", lambda *_: pytest.fail("interrupted"))
        with pytest.raises(pytest.fail.Exception):
            model.fit(data, checkpoint=tmp_path)
    unbroken = model.fit(data)
    monkeypatch.setattr(LocalSearch, "from_scratch", lambda *_: pytest.fail("started again"))
    assert_same_fit(model.fit(data, checkpoint=tmp_path), unbroken)


def test_predict_assigns_new_loci_and_leaves_a_blank_one_at_the_prior(fit, data):
    pd.testing.assert_frame_equal(fit.predict(data), fit.assignments)
    values = data.values.iloc[::-1, ::-1].copy()
    values.iloc[0] = np.nan
    with pytest.warns(oz.FitWarning, match="no samples 'extra'"):
        states = fit.predict_states(values.assign(extra=1.0))
    pd.testing.assert_frame_equal(states.iloc[1:], fit.states().iloc[-2::-1])
    assert fit.predict(values)["probability"].iloc[0] == pytest.approx(
        fit.summary()["weight"].max()
    )
    with pytest.raises(oz.InputError, match="lacks the fit's samples 'TF1_A1'"):
        fit.predict(values.drop(columns="TF1_A1"))
    with pytest.raises(oz.InputError, match="without control"):
        fit.predict(replace(data, control=data.values))


def test_similarity_is_the_papers_and_finds_the_cluster(fit, truth):
    locus = truth.index[truth["cluster"] == 1][0]
    ranked, states = fit.similar(locus), fit.states().astype(float)
    a, b = states.loc[locus], states.loc[ranked.index[7]]
    assert ranked["similarity"].iloc[7] == pytest.approx((a * b).sum() / (a + b - a * b).sum())
    assert (truth["cluster"][ranked.index[:100]] == 1).mean() > 0.95
    assert locus not in ranked.index


def test_plots_take_their_options(fit):
    assert to_png(fit.plot("loci", signal=True)) != to_png(fit.plot("loci", state=1))
    with pytest.raises(oz.InputError, match="state must be from 1 to 2"):
        fit.plot("profiles", state=3)


@quietly
@settings(max_examples=12)
@given(
    scale=st.sampled_from([0, 1e-8, 1, 1e8, 1e15]),
    blank=st.sampled_from([0, 1, 596]),
    constant=st.sampled_from([0, 1, 32]),
)
@pytest.mark.slow
def test_odd_data_give_a_finite_result(data, fit, scale, blank, constant):
    values = data.values.copy()
    values.iloc[:, :constant] = 3
    values.iloc[:blank] = np.nan
    odd = fit.settings.fit(replace(data, values=values * scale))
    assert np.isfinite(list(odd.metrics.values())).all()
    np.testing.assert_allclose(odd.probabilities.sum(axis=1), 1)
    np.testing.assert_allclose(odd.states(1) + odd.states(2), 1, atol=1e-5)
    assert odd.warnings or not (blank or constant or scale == 0)


@quietly
@pytest.mark.slow
@pytest.mark.parametrize("family", ["negbin", "binomial"])
def test_one_locus_in_one_condition_is_finite_whatever_its_count(family, tmp_path):
    for count in (0.0, 1.0, 1e15):
        values = pd.DataFrame({"only": [count]})
        data = oz.Matrix(values, totals=values + 1 if family == "binomial" else None)
        fit = oz.MBASIC(family=family, clusters=1).fit(data)
        assert np.isfinite(list(fit.metrics.values())).all()
    fit.save(tmp_path)
    assert len(oz.load(tmp_path).assignments) == 1


@pytest.mark.slow
def test_a_condition_with_no_signal_is_not_silently_called_enriched():
    generator = np.random.default_rng(0)
    means = np.where(generator.random((300, 3)) < [0, 0.4, 0.4], 30, 4)
    counts, control = (
        pd.DataFrame(generator.poisson(mean, means.shape), columns=["failed", "a", "b"])
        for mean in (means, 4)
    )
    with pytest.warns(oz.FitWarning) as caught:
        fit = oz.MBASIC(family="negbin", clusters=1).fit(oz.Matrix(counts, control=control))
    assert fit.states()["failed"].mean() > 0.5
    assert any("One state explains 'failed' about" in str(each.message) for each in caught)
