"""Normalisation, formulas, subjects and duplicates."""

import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import omiczoo as oz
from experiments.claims.data import CHANGED, counts, followed
from experiments.claims.runner import VOOM
from omiczoo.preprocessing.depth import library_sizes
from omiczoo.preprocessing.design import make_design
from omiczoo.preprocessing.linear import span

quietly = pytest.mark.filterwarnings("ignore::omiczoo.FitWarning")


def false_share(tests):
    kept = (tests["fdr"] <= 0.05).to_numpy()
    assert kept[:CHANGED].mean() > 0.4
    return kept[CHANGED:].sum() / kept.sum()


@quietly
@pytest.mark.parametrize(
    ("normalise", "sound"), [("tmm", True), ("ratios", True), ("total", False)]
)
def test_a_gene_that_hoards_reads_changes_no_other(normalise, sound):
    data = counts(np.random.default_rng(0), batch=0, hoarded=0.6)
    assert (false_share(oz.screen(data, normalise=normalise).tests) < 0.1) == sound


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 50), min_size=3, max_size=3), st.sampled_from(["tmm", "ratios"]))
def test_sizes_follow_the_depths_of_samples_that_differ_in_nothing_else(depths, method):
    frame = pd.DataFrame(np.outer(np.arange(1.0, 60), depths), columns=[*"abc"])
    sizes = library_sizes(frame, method)
    np.testing.assert_allclose(sizes / sizes.sum(), np.divide(depths, sum(depths)))


def test_a_global_shift_is_doubted_and_spike_ins_or_the_sheet_show_it():
    data = counts(np.random.default_rng(0), batch=0)
    treated = (data.factor("condition") == "treated").to_numpy()
    depth = data.values.sum() / data.values.sum().mean()
    spikes = pd.DataFrame(np.outer([1e4, 2e4], depth).round(), ["ERCC-1", "ERCC-2"], depth.index)
    fallen = (data.values / np.where(treated, 5, 1)).round()
    with pytest.warns(oz.FitWarning, match="global shift.*--spike-ins"):
        assert oz.screen(fallen, samples=data.samples).tests["kept"].mean() < 0.15
    spiked = oz.screen(pd.concat([fallen, spikes]), samples=data.samples, spike_ins="ERCC-")
    listed = oz.screen(fallen, samples=data.samples.assign(f=depth), size_factors="f")
    for result in (spiked, listed):
        assert result.tests["kept"].mean() > 0.9
        np.testing.assert_allclose(
            result.samples["library_size"] / depth,
            result.samples["library_size"].iloc[0] / depth.iloc[0],
            rtol=1e-3,
        )


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_a_formula_gives_the_p_values_of_limma_voom(tmp_path):
    if subprocess.run(["Rscript", "-e", "library(edgeR)"], capture_output=True).returncode:
        pytest.skip("needs edgeR")
    data = counts(np.random.default_rng(0), batch=0.5)
    ours = oz.screen(data, formula="~ factor(batch) + condition").tests["p"].dropna()
    files = [tmp_path / name for name in ("voom.R", "counts", "sheet", "genes")]
    files[0].write_text(VOOM)
    data.values.to_csv(files[1], sep="\t")
    data.samples.rename(columns={"condition": "group"}).to_csv(files[2], sep="\t")
    files[3].write_text("\n".join(ours.index) + "\n")
    printed = subprocess.check_output(["Rscript", *files, "~ batch + group"], text=True)
    np.testing.assert_allclose(
        np.log(ours), np.log(np.array(printed.split(), float)), rtol=0.05, atol=0.02
    )


def test_formulas_span_what_they_say():
    data = followed(np.random.default_rng(0))
    strain = pd.get_dummies(data.factor("strain")).to_numpy(float)
    time = data.factor("time").astype(float).to_numpy()[:, None]
    cells = pd.get_dummies(data.factor("strain") + data.factor("time")).to_numpy(float)
    for formula, full, tested in (
        ("~ strain + time", np.c_[strain, time], 1),
        ("~ strain * time", np.c_[strain, strain * time], 1),
        ("~ strain * factor(time)", cells, 3),
        ("~ strain + poly(time, 2)", np.c_[strain, time, time**2], 2),
        ("~ strain * ns(time, 3)", cells, 3),
    ):
        design, basis = make_design(data, (), formula=formula), span(full)
        np.testing.assert_allclose(design.full @ design.full.T, basis @ basis.T, atol=1e-9)
        assert design.full.shape[1] - design.null.shape[1] == tested


@pytest.mark.parametrize(
    ("design", "message"),
    [
        (
            {"formula": "~ factor(animal) + strain"},
            "confounded: 'strain' cannot be told from 'factor",
        ),
        ({"formula": "~ dose + strain"}, "dose"),
        ({"formula": "~ time + strain", "term": "animal"}, "no term"),
        ({"term": "strain", "condition": "strain"}, "Give a formula"),
        ({"formula": "~ strain +"}, "formula"),
    ],
)
def test_a_bad_design_is_refused(design, message):
    with pytest.raises(oz.InputError, match=message):
        oz.screen(followed(np.random.default_rng(0)), **design)


@pytest.mark.parametrize("call", ["open('{}', 'w')", "I(open('{}', 'w'))", "{{open('{}', 'w')}}"])
def test_a_formula_runs_no_code(call, tmp_path):
    with pytest.raises(oz.InputError):
        oz.screen(
            followed(np.random.default_rng(0)),
            formula=f"~ {call.format(tmp_path / 'ran')} + strain",
        )
    assert not (tmp_path / "ran").exists()


def test_subjects_make_the_p_values_uniform_and_nothing_less_does():
    data = followed(np.random.default_rng(1), differ=False)
    design = {"formula": "~ factor(time) + strain", "fdr": 1}
    named, ignored = (
        oz.screen(data, subject=x, **design).tests["p"].dropna() for x in ("animal", None)
    )
    # Whole modules shift with an animal, so the genes err together and 0.05 is met only roughly.
    assert 0.02 < (named < 0.05).mean() < 0.09
    assert stats.kstest(ignored, "uniform").statistic > 0.15


@quietly
def test_copies_are_named_and_nothing_is_claimed_from_them():
    data = counts(np.random.default_rng(0), batch=0)
    copied = replace(data, values=data.values.assign(s01=data.values["s00"] * 2))
    with pytest.warns(oz.FitWarning, match="duplicate samples.*s01 = s00"):
        assert "s01" not in oz.screen(copied).matrix.values
    twins = data.values[["s00", "s00", "s01", "s01"]].set_axis([*"abcd"], axis=1)
    sheet = pd.DataFrame({"condition": [*"xxyy"]}, [*"abcd"])
    with pytest.raises(oz.InputError, match="replicates"):
        oz.screen(twins, samples=sheet)
    fit = oz.MBASIC(family="negbin", cluster_by="pattern", clusters=2).fit(twins, samples=sheet)
    assert (fit.calls == 2).all(axis=None)
