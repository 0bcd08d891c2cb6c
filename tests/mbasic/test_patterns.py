"""Fits by pattern, on counts drawn with NumPy alone. Most share one shape and one compilation."""

from dataclasses import replace
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import log_likelihood
from scipy import stats

import omiczoo as oz
from omiczoo.inference.mbasic.pattern import procedure as pattern_procedure
from omiczoo.mbasic.pattern import estimation
from omiczoo.models.mbasic.program import program
from tests.support import assert_same_fit, invoke

MODEL = oz.MBASIC(family="negbin", cluster_by="pattern", clusters=3)
STEPS = np.array([[2, 1, 0, -1, -2], [-2, -2, 0, 2, 2], [-1, 2, 1, 0, -2], [0, 0, 0, 0, 0]]) / 2
LOCI = 2000
quietly = pytest.mark.filterwarnings("ignore::omiczoo.FitWarning")


def draw(shares=(0.2, 0.15, 0.1, 0.55), seed=0):
    """Strengths span a hundredfold, and each locus has a dispersion of its own."""
    generator = np.random.default_rng(seed)
    cluster = generator.choice(4, LOCI, p=shares)
    change = STEPS[cluster] + generator.normal(0, 0.2, (LOCI, 5)) * (cluster < 3)[:, None]
    change -= change.mean(axis=1, keepdims=True)
    condition = np.repeat(np.arange(5), [2, 3, 2, 1, 2])
    depth = generator.lognormal(0, 0.3, len(condition))
    mean = depth * np.exp(generator.uniform(2, 6.5, (LOCI, 1)) + change[:, condition])
    size = generator.gamma(5, 5, (LOCI, 1))
    ids = [f"chr{1 + at % 3}:{1000 * at}-{1000 * at + 300}" for at in range(LOCI)]
    columns = {"condition": [f"t{4 - at}" for at in condition], "reads": (1e6 * depth).round()}
    sheet = pd.DataFrame(columns, [f"s{at}" for at in range(len(condition))]).astype(str)
    counts = generator.negative_binomial(size, size / (size + mean))
    return oz.Matrix(pd.DataFrame(counts, ids, sheet.index, float), sheet), cluster + 1, change


@cache
def example():
    data, cluster, change = draw()
    return data, cluster, change, MODEL.fit(data)


def miscalibration(fit, change):
    """The wrong calls less those expected, as a share of those expected, in three bands."""
    truth = np.digitize(change, np.log(1.5) * np.array([-1, 1])) + 1
    wrong, rate = fit.calls.to_numpy() != truth, fit.error_rates.to_numpy()
    bands = np.digitize(rate, [0.1, 0.3])
    return np.array([wrong[bands == at].sum() / rate[bands == at].sum() - 1 for at in range(3)])


def test_clusters_follow_the_changes_and_the_unchanged_loci_stand_apart():
    data, cluster, change, fit = example()
    assert fit.converged
    assert not fit.warnings
    right = fit.assignments["cluster"] == cluster
    assert right.mean() > 0.97
    assert fit.assignments["probability"].mean() == pytest.approx(right.mean(), abs=0.02)
    summary = fit.summary()
    assert list(summary["kind"]) == ["changing"] * 3 + ["unchanged"]
    assert (summary.loc[1, "up_in"], summary.loc[1, "down_in"]) == ("t4, t3", "t1, t0")
    assert (fit.calls[fit.assignments["cluster"] == 4] == 2).all(axis=None)
    assert np.abs(fit.changes * np.log(2) - change).mean(axis=None) < 0.07
    reads = data.samples["reads"].astype(float).to_numpy()
    np.testing.assert_allclose(fit.distributions["depth"], reads / stats.gmean(reads), rtol=0.04)
    np.testing.assert_allclose(fit.probabilities.sum(axis=1), 1)


@quietly
def test_error_rates_are_calibrated_and_would_not_be_with_too_little_noise(monkeypatch):
    data, _, change, fit = example()
    # Each band expects 80 errors or more, so 0.3 is about three standard errors.
    assert np.abs(miscalibration(fit, change)).max() < 0.3
    honest = estimation.fit_noise
    monkeypatch.setattr(
        estimation,
        "fit_noise",
        lambda *given, **named: honest(*given, **named)._replace(dispersion=0.002, prior_df=1e3),
    )
    assert miscalibration(MODEL.fit(data), change).max() > 0.6


@quietly
def test_where_nothing_changes_nothing_is_found():
    data, *_ = draw(shares=(0, 0, 0, 1))
    fit = MODEL.fit(data)
    assert any("prefers no clusters" in warning for warning in fit.warnings)
    assert (fit.assignments["cluster"] == 4).mean() > 0.995
    assert (fit.calls != 2).mean(axis=None) < 0.001


@quietly
def test_with_shuffled_labels_no_change_is_claimed():
    data, _, _, fit = example()
    assert any("are called 1.5-fold" in line for line in fit.findings())
    dealt = data.samples.assign(
        condition=np.random.default_rng(0).permutation(data.samples["condition"])
    )
    shuffled = MODEL.fit(replace(data, samples=dealt))
    assert not any("are called" in line for line in shuffled.findings())
    assert any("labels shuffled" in warning for warning in shuffled.warnings)
    assert (shuffled.calls == 2).all(axis=None)


@quietly
def test_swapped_samples_show_as_replicates_that_disagree():
    data, _, _, fit = example()
    assert fit.replicates["kappa"].min() > 0.7
    swapped = MODEL.fit(replace(data, values=data.values.rename(columns={"s0": "s9", "s9": "s0"})))
    assert any("farthest apart in 't4', 't0'." in warning for warning in swapped.warnings)


@quietly
def test_a_control_takes_away_a_change_in_copy_number():
    data, cluster, *_ = example()
    copies = np.ones(data.values.shape)
    copies[:300, :2] = 4
    control = data.values * 0 + np.random.default_rng(1).poisson(100 * copies)
    amplified = replace(data, values=data.values * copies)
    plain, controlled = MODEL.fit(amplified), MODEL.fit(replace(amplified, control=control))
    steady = np.flatnonzero(cluster[:300] == 4)
    assert (plain.calls["t4"].iloc[steady] == 3).mean() > 0.9
    assert (controlled.calls["t4"].iloc[steady] == 2).mean() > 0.95


@quietly
def test_a_covariate_takes_away_a_trend_that_only_some_samples_have():
    data, cluster, *_ = example()
    gc = np.random.default_rng(1).uniform(0.3, 0.7, LOCI)
    biased = data.values.copy()
    biased[["s0", "s1"]] = (biased[["s0", "s1"]] * np.exp(6 * (gc - 0.5))[:, None]).round()
    biased = replace(data, values=biased.assign(GC=gc))
    plain, adjusted = MODEL.fit(biased), replace(MODEL, covariates="gc").fit(biased)
    assert (plain.calls["t4"][cluster == 4] == 2).mean() < 0.7
    assert (adjusted.calls["t4"][cluster == 4] == 2).mean() > 0.97
    pd.testing.assert_frame_equal(adjusted.predict(biased), adjusted.assignments)


@quietly
def test_depths_follow_the_unchanged_loci_when_nearly_half_change_one_way():
    data, cluster, _ = draw(shares=(0.45, 0, 0, 0.55))
    fit, reads = MODEL.fit(data), data.samples["reads"].astype(float).to_numpy()
    np.testing.assert_allclose(fit.distributions["depth"], reads / stats.gmean(reads), rtol=0.04)
    assert (fit.calls[cluster == 4] == 2).mean(axis=None) > 0.99


@quietly
def test_known_depths_show_a_change_that_all_loci_share():
    data, cluster, *_ = example()
    sheet = data.samples.copy()
    sheet.loc[["s0", "s1"], "reads"] = (sheet["reads"].astype(float) * 3).astype(str)
    fit = replace(MODEL, depth="reads").fit(replace(data, samples=sheet))
    assert (fit.calls["t4"][cluster == 4] == 1).mean() > 0.95


@quietly
def test_missing_and_blank_loci_are_finite_and_new_loci_are_assigned():
    data, cluster, _, fit = example()
    pd.testing.assert_frame_equal(fit.predict(data), fit.assignments)
    assert fit.score(data) * LOCI == pytest.approx(fit.metrics["log_likelihood"], abs=10)
    values = data.values.mask(np.random.default_rng(0).random(data.values.shape) < 0.1)
    values.iloc[0], values.iloc[1] = np.nan, 0
    assigned = fit.predict(values)
    assert (assigned["cluster"] == cluster).mean() > 0.95
    assert assigned["probability"].iloc[:2].max() < 0.75


@pytest.mark.slow
def test_the_command_writes_a_result_that_loads_whole(tmp_path):
    data, _, _, fit = example()
    data.values.to_csv(tmp_path / "counts.csv")
    data.samples.rename_axis("sample").to_csv(tmp_path / "sheet.csv")
    files = tmp_path / "counts.csv", "--samples", tmp_path / "sheet.csv", "--out", tmp_path / "out"
    options = "--family", "negbin", "--clusters", 3, "--cluster-by", "pattern"
    assert invoke("mbasic", *files, *options).exit_code == 0
    loaded = oz.load(tmp_path / "out")
    assert_same_fit(fit, loaded)
    pd.testing.assert_frame_equal(loaded.predict(data), fit.assignments)
    bed = pd.read_csv(tmp_path / "out/unchanged.bed", sep="\t", header=None)
    assert set(bed[3]) == set(fit.assignments.query("cluster == 4").index)
    assert list(bed[3]) == [f"{chrom}:{start}-{end}" for chrom, start, end in bed.values[:, :3]]
    again = MODEL.fit(loaded.simulate())
    np.testing.assert_allclose(again.profiles(), fit.profiles(), atol=0.1)


@pytest.mark.slow
def test_bic_finds_the_clusters_and_the_singletons_of_the_simulator():
    simulation = oz.simulate("mbasic", cluster_by="pattern", conditions=8, loci=1000)
    fit = replace(simulation.model, clusters=range(2, 7)).fit(simulation.data)
    found, truth = fit.assignments["cluster"], simulation.truth["cluster"]
    assert fit.metrics["clusters"] == 4
    assert oz.adjusted_rand_index(found, truth) > 0.97
    assert (found[truth == 0] == 0).mean() > 0.85


@pytest.mark.slow
def test_the_accelerators_plan_agrees_in_single_precision(monkeypatch):
    data, _, _, fit = example()
    monkeypatch.setenv("OMICZOO_PLAN", "accelerator")
    batched = MODEL.fit(data, precision="float32")
    assert (batched.assignments["cluster"] == fit.assignments["cluster"]).mean() > 0.997
    np.testing.assert_allclose(batched.changes, fit.changes, atol=0.05)


@pytest.mark.slow
def test_a_fit_to_a_sample_of_the_loci_describes_them_all(monkeypatch):
    data, cluster, *_ = example()
    monkeypatch.setattr(pattern_procedure, "SEARCH_UNITS", 900)
    fit = MODEL.fit(data)
    assert fit.metrics["sample_size"] == 900
    assert (fit.assignments["cluster"] == cluster).mean() > 0.97


@pytest.mark.slow
def test_the_program_has_the_counts_likelihood_and_a_plausible_prior(x64):
    data, _, _, fit = example()
    arguments, generator = fit.program_arguments() | {"levels": None}, np.random.default_rng(0)
    sites = {
        "centres": STEPS[:3],
        "group_weights": np.full(5, 0.2),
        "scale_amounts": np.full((3, 8), 1 / 8),
        "dispersion": 0.05,
        "levels": generator.normal(4, 1, (LOCI, 5)),
    }
    ours = jax.jit(lambda x: log_likelihood(program, x, batch_ndims=0, **arguments))(sites)
    mean = arguments["exposure"] * np.exp(sites["levels"][:, arguments["condition"]])
    expected = stats.nbinom.logpmf(data.values, 20, 20 / (20 + mean)).sum(axis=1)
    np.testing.assert_allclose(ours["values"], expected, rtol=1e-5)
    prior = fit.predictive(5, 0, prior=True)["values"]
    assert 20 < prior.median() < 200
    assert prior.quantile(0.99) < 20_000


@quietly
def test_a_block_is_taken_out_and_a_formula_says_the_same():
    data, cluster, change, fit = example()
    late = np.array([0, 1, 0, 1, 1, 0, 1, 1, 0, 1])
    shifts = np.exp(np.random.default_rng(1).normal(0, 0.7, (LOCI, 1)) * (late - 0.5))
    sheet = data.samples.assign(batch=np.array(["early", "late"])[late])
    batched = oz.Matrix((data.values * shifts).round(), sheet)
    blocked, plain = replace(MODEL, block="batch").fit(batched), MODEL.fit(batched)
    assert np.abs(blocked.changes * np.log(2) - change).mean(axis=None) < 0.07
    noise = [each.distributions["dispersion"][0] for each in (fit, blocked, plain)]
    assert noise[1] == pytest.approx(noise[0], rel=0.15) and noise[2] > 2 * noise[0]
    assert (blocked.assignments["cluster"] == cluster).mean() > 0.96
    pd.testing.assert_frame_equal(blocked.predict(batched), blocked.assignments)
    written = replace(MODEL, formula="~ batch + condition").fit(batched)
    np.testing.assert_allclose(written.changes, blocked.changes, atol=1e-3)
    with pytest.raises(oz.InputError, match="confounded"):
        replace(MODEL, block="batch").fit(batched, samples=sheet.assign(batch=sheet["condition"]))


@quietly
def test_three_loci_among_thousands_are_still_called():
    data, *_ = draw(shares=(0, 0, 0, 1))
    values = data.values.copy()
    strong = values.mean(axis=1).nlargest(3).index
    values.loc[strong, ["s2", "s3", "s4"]] *= 10
    fit = MODEL.fit(replace(data, values=values))
    sure = (fit.calls != 2) & (fit.error_rates < 0.05)
    assert set(sure.index[sure.any(axis=1)]) == set(strong)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nuts", "svi"])
def test_the_posterior_covers_the_true_centres_and_is_saved(method, tmp_path):
    data, cluster, _, fit = example()
    sampled = fit.posterior(method, **({"chains": 2, "draws": 400} if method == "nuts" else {}))
    assert sampled.converged
    table = sampled.intervals(0.999).query("parameter == 'log2_fold_change' and cluster < 4")
    truth = STEPS[:3].ravel() / np.log(2)
    # The intervals take the depths as known, and these are off by up to 0.04 (see above).
    assert ((table["lower"] - 0.06 < truth) & (truth < table["upper"] + 0.06)).all()
    assert 0.03 < (table["upper"] - table["lower"]).median() < 0.2
    assert (sampled.assignments["cluster"] == cluster).mean() > 0.97
    sampled.save(tmp_path)
    assert_same_fit(sampled, oz.load(tmp_path))
    pd.testing.assert_frame_equal(sampled.predict(data), sampled.assignments)
