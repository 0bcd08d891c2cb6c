from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import omiczoo as oz
from experiments.claims.data import CHANGED, counts, followed
from experiments.rivals.effects import _scores
from omiczoo.effects import estimation
from omiczoo.effects.contrasts import _parse
from tests.support import example, fitted, invoke

quietly = pytest.mark.filterwarnings("ignore::omiczoo.FitWarning")


@cache
def crossed():
    """Two strains at two times. The first 100 genes rise with time in the mutant alone."""
    rng, (strain, time) = np.random.default_rng(0), np.divmod(np.arange(12) // 3, 2)
    values = rng.normal(8, 1, (1000, 1)) + rng.normal(0, 0.2, (1000, 12))
    values += (
        rng.normal(0, 0.5, (1000, 1)) * time + (np.arange(1000) < 100)[:, None] * strain * time
    )
    columns = {"strain": np.array(["wt", "mut-1"])[strain], "time": 30 * time}
    sheet = pd.DataFrame(columns, [f"s{at}" for at in range(12)]).astype(str)
    return oz.Matrix(pd.DataFrame(values, [f"g{at}" for at in range(1000)], sheet.index), sheet)


def errors(fit, truth):
    table = fit.effects.assign(truth=truth.to_numpy().ravel()).dropna(subset="lfsr")
    change = table["log2_fold_change"]
    return (change * table["truth"] <= 0)[table["lfsr"] < 0.05].mean(), (
        (change - table["truth"]).abs() < 1.645 * table["sd"]
    ).mean()


@quietly
def test_signs_and_intervals_are_calibrated_and_would_not_be_with_too_little_noise(monkeypatch):
    made = oz.simulate("effects", changed=1, outliers=0.005, missing=0.02)
    wrong, covered = errors(made.model.fit(made.data), made.truth)
    assert wrong < 0.05 and 0.87 < covered < 0.93
    honest = estimation.fit_noise

    def too_sure(*arguments):
        noise = honest(*arguments)
        return noise._replace(
            prior_df=noise.prior_df + 300, prior_variance=noise.prior_variance / 3
        )

    monkeypatch.setattr(estimation, "fit_noise", too_sure)
    assert errors(made.model.fit(made.data), made.truth)[1] < 0.85


@quietly
def test_an_error_that_genes_share_is_no_effect_though_the_prior_would_take_it_for_one(monkeypatch):
    data, rng = example("effects")[0], np.random.default_rng(1)
    logs = rng.normal(8, 0.1, data.values.shape) + rng.normal(0, 1, (1000, 1)) * rng.normal(
        0, 1, 12
    )
    data = replace(data, values=data.values * 0 + logs)
    fit = oz.Effects().fit(data)
    assert fit.metrics["changed"] == 0 and "differ no more" in fit.warnings[-1]
    monkeypatch.setattr(estimation, "SIGNIFICANCE", 1)
    assert oz.Effects().fit(data).metrics["changed"] > 100


def test_a_difference_of_differences_is_the_interaction():
    cells = "(mut-1:30 - mut-1:0) - (wt:30 - wt:0)"
    written = oz.Effects(condition=["strain", "time"], contrast=cells).fit(crossed()).effects
    model = oz.Effects(formula="~ strain * factor(time)", term="strain:time")
    termed = model.fit(crossed()).effects
    assert (written["contrast"].iloc[0], termed["contrast"].iloc[0]) == (
        cells,
        "(mut-1 - wt):(30 - 0)",
    )
    means = crossed().values.to_numpy().reshape(1000, 4, 3).mean(axis=2)
    for table in (written, termed):
        np.testing.assert_allclose(table["unshrunk"], means @ [1, -1, -1, 1], atol=1e-3)
        assert (table["lfsr"].iloc[:100] < 0.05).all() and (
            table["lfsr"].iloc[100:] < 0.05
        ).sum() <= 5


@quietly
def test_the_reference_changes_only_what_is_reported():
    fit = fitted("effects")
    other = oz.Effects(reference="c3").fit(example("effects")[0])
    assert list(other.summary().index) == ["c1 - c3", "c2 - c3", "c4 - c3"]
    one, back = (
        fit.effects.query("contrast == 'c3 - c1'"),
        other.effects.query("contrast == 'c1 - c3'"),
    )
    np.testing.assert_allclose(
        one[["log2_fold_change", "lfsr"]], back[["log2_fold_change", "lfsr"]] * [-1, 1], atol=1e-6
    )


@quietly
@pytest.mark.slow
def test_blocks_slopes_and_subjects():
    def called(fit):
        found = (fit.effects["lfsr"] < 0.05).to_numpy()
        return found[:CHANGED].mean(), found[CHANGED:].sum() / found.sum()

    batches, animals = (
        counts(np.random.default_rng(0), batch=0.8),
        followed(np.random.default_rng(0)),
    )
    power, false = called(oz.Effects(block="batch").fit(batches))
    assert power > 0.9 and false < 0.05
    model = oz.Effects(formula="~ factor(time) + strain")
    power, false = called(replace(model, subject="animal").fit(animals))
    assert power > 0.5 and false < 0.05 < 0.2 < called(model.fit(animals))[1]
    slope = oz.Effects(formula="~ strain + time").fit(crossed()).effects
    means = crossed().values.to_numpy().reshape(1000, 4, 3).mean(axis=2)
    assert set(slope["contrast"]) == {"time"}
    assert np.corrcoef(slope["unshrunk"], means @ [-1, 1, -1, 1])[0, 1] > 0.99


@quietly
def test_gaps_and_silent_genes():
    data = example("effects")[0]
    values = data.values.copy()
    values.iloc[0], values.iloc[1], values.iloc[2, 3:6] = 0, np.nan, np.nan
    fit = oz.Effects().fit(replace(data, values=values))
    assert fit.effects["lfsr"].iloc[:6].isna().all() and fit.effects["lfsr"].iloc[6:].notna().all()
    gapped = fit.effects.loc[values.index[2]]
    assert gapped["unshrunk"].isna().tolist() == [True, False, False]
    assert gapped["sd"].iloc[0] > fitted("effects").effects.loc[values.index[2], "sd"].iloc[0]
    assert any("2 genes have too few" in line for line in fit.findings())


@pytest.mark.slow
def test_few_genes_get_a_simple_prior_and_a_warning():
    data, truth, model = example("effects")
    with pytest.warns(oz.FitWarning, match="30 genes are too few"):
        fit = model.fit(replace(data, values=data.values.iloc[:30]))
    np.testing.assert_allclose(fit._learned.mixture.covariances, [np.eye(3)], atol=0.02)
    assert errors(fit, truth.iloc[:30])[0] < 0.1


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"condition": "sample"}, "No replicates"),
        ({"condition": "strain", "reference": "x"}, "no condition 'x'"),
        ({"condition": "strain", "contrast": "wt + mut-1"}, "sum to zero"),
        ({"condition": "strain", "contrast": "wt - mut"}, "Cannot read"),
        ({"condition": "strain", "contrast": "wt * mut-1"}, "Cannot read"),
        ({"condition": "strain", "subject": "strain"}, "one subject"),
        ({"condition": "strain", "block": "strain"}, "nothing is left|confounded"),
        (
            {
                "formula": "~ strain + time",
                "term": "strain + time",
                "contrast": "(wt:30 - wt:0) - (mut-1:30 - mut-1:0)",
            },
            "cannot estimate",
        ),
    ],
)
def test_a_bad_design_is_refused(choices, message):
    with pytest.raises(oz.InputError, match=message):
        oz.Effects(**choices).fit(crossed())


def test_one_condition_is_refused():
    with pytest.raises(oz.InputError, match="one condition"):
        oz.Effects().fit(crossed().values, samples=crossed().samples.assign(condition="a"))


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.lists(
        st.from_regex(r"[a-c0-2]([a-c0-2 .+-]{0,3}[a-c0-2])?", fullmatch=True).filter(
            lambda x: " -" not in x and " +" not in x
        ),
        min_size=3,
        max_size=3,
        unique=True,
    )
)
def test_a_contrast_is_read_whatever_its_conditions_are_called(names):
    a, b, c = names
    np.testing.assert_array_equal(_parse(f"({b} + {c}) / 2 - {a}", names), [-1, 0.5, 0.5])


@quietly
def test_the_command_its_findings_and_enrichment(tmp_path):
    data, truth, _ = example("effects")
    data.values.assign(symbol=data.values.index.str.upper()).to_csv(tmp_path / "counts.csv")
    data.samples.to_csv(tmp_path / "sheet.csv")
    done = invoke(
        "effects",
        tmp_path / "counts.csv",
        "--samples",
        tmp_path / "sheet.csv",
        "--out",
        tmp_path / "out",
    )
    table = pd.read_csv(tmp_path / "out/effects.tsv", sep="\t")
    assert list(table)[:5] == ["id", "contrast", "log2_fold_change", "sd", "lfsr"]
    assert f"in {truth['c4 - c1'].abs().idxmax().upper()} (" in done.stdout
    sets = {
        "rising": truth["c4 - c1"].nlargest(40).index.str.upper(),
        "other": truth.index[:40].str.upper(),
    }
    best = oz.enrich(tmp_path / "out", sets).iloc[0]
    assert (best["cluster"], best["set"]) == ("c4 - c1, up", "rising")
    fit = oz.load(tmp_path / "out")
    assert fit.sharing.loc["c3 - c1", "c4 - c1"] > fit.sharing.loc["c2 - c1", "c4 - c1"]
    profile = fit.profile("G0001")["mean"]
    np.testing.assert_allclose(
        profile[1:] - profile.iloc[0], fit.effects.loc["g0001", "log2_fold_change"], atol=1e-9
    )


@quietly
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "sheet", "least"),
    [
        ("fission", "replicates", 0.53),
        ("tcell", "replicates", 0.83),
        ("marrow_atac", "samples", 0.52),
    ],
)
def test_unseen_replicates_are_predicted_better_than_by_mashr(shared, name, sheet, least):
    folder = shared / "data" / name
    matrix = next(path for stem in ("counts", "expression") for path in folder.glob(f"{stem}.tsv*"))
    data = oz.read_matrix(matrix, folder / f"{sheet}.tsv", listed_only=True)
    rows, odd = (
        data.values[data.values.mean(axis=1) >= 10],
        data.factor("replicate").astype(int) % 2 == 1,
    )
    rows = rows[rows.index.isin(rows.sample(min(len(rows), 6000), random_state=0).index)]
    fit = oz.Effects().fit(rows[odd.index[odd]], samples=data.samples[odd])
    assert (
        _scores(rows[odd.index[~odd]], data.factor("condition"), fit.effects)["explained"] > least
    )
