from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import omiczoo as oz
from omiczoo.execution.resources import make_run
from omiczoo.io.screened import write_screened
from omiczoo.io.write import write_data
from omiczoo.mixl import permutation
from omiczoo.mixl.conditions import checked_conditions
from omiczoo.mixl.differences import any_difference, gather_evidence
from omiczoo.mixl.permutation import Comparison, usable_screen
from omiczoo.report.plotting import to_png
from tests.mixl.support import example, fitted

MODEL = oz.MixL(level="strain", time="minute", clusters=4, covariance="full", starts=3)
SHAPES = np.array([[0, 2, 0], [2, 0, 0], [0, 0, 2], [0, -2, 0]])  # distinct even when centred
TRUTH = np.arange(400) % 4


def sheet_of(times=3, replicates=3):
    rows = [
        (s, str(t), f"d{d}") for s in ("wt", "mut") for t in range(times) for d in range(replicates)
    ]
    return pd.DataFrame(rows, ["_".join(row) for row in rows], ["strain", "minute", "donor"])


def experiment(effect=0.0, seed=0, donors=0.0, flat=0, replicates=3):
    """Four clusters, whose genes share some noise. The mutant is shifted in the first."""
    generator, sheet = np.random.default_rng(seed), sheet_of(3, replicates)
    means = SHAPES[:, sheet["minute"].astype(int)] + generator.normal(0, 0.1, (4, len(sheet)))
    means[0] += effect * (sheet["strain"] == "mut")
    means += generator.normal(0, donors, (4, replicates))[:, pd.factorize(sheet["donor"])[0]]
    values = np.vstack([means[TRUTH], np.zeros((flat, len(sheet)))])
    values += generator.normal(0, 0.3, values.shape)
    ids = [f"g{number}" for number in range(len(values))]
    return oz.Matrix(pd.DataFrame(values, ids, sheet.index), sheet)


def p_value(data, model=MODEL, seed=0):
    sheet, screened = checked_conditions(data, model), usable_screen(data, tested=True)
    return any_difference(
        gather_evidence(model, model._form, data.values, sheet, screened, make_run(seed=seed))
    ).item()


def comparison(sheet, **settings):
    data = oz.Matrix(pd.DataFrame(columns=sheet.index), sheet)
    return Comparison(checked_conditions(data, replace(MODEL, **settings)), "mut", "wt")


@cache
def screened():
    data = experiment(1, flat=200)
    return oz.screen(data, condition=["strain", "minute"], top=400, centre=True).matrix


@cache
def shifted():
    return MODEL.fit(screened())


def test_just_the_shifted_cluster_differs_and_the_usual_path_has_no_warning():
    fit = shifted()
    table, cluster = fit.differences.set_index("cluster"), fit.assignments["cluster"]["g0"]
    assert table.index[table["fdr"] < 0.05].tolist() == [cluster]
    assert table.loc[cluster, "mean_effect"] == pytest.approx(1, abs=0.2)  # four standard errors
    assert fit.summary()["differs"].tolist() == ["mut" if c == cluster else "" for c in table.index]
    assert f"mut differs from wt in cluster {cluster}," in repr(fit)
    assert "repeats the screen" in repr(fit)
    assert fit.warnings == ()
    assert to_png(fit.plot("differences"), 20)


def test_with_no_difference_nothing_says_differs():
    fit = MODEL.fit(experiment())
    assert "chosen without looking at the levels" in repr(fit)
    assert fit.coefficients["term"].str.contains("mut-wt").any(), "BIC alone is fooled"
    titles = [axes.get_title("left") for axes in fit.plot().axes]
    assert "differs" not in fit._repr_html_() + "".join(titles)


def test_without_replicates_a_difference_is_fitted_and_not_tested():
    table, means = (
        fitted().differences,
        example().data.values.groupby(fitted().assignments["cluster"]).mean(),
    )
    gaps = means.to_numpy()[:, 3:] - means.to_numpy()[:, :3]
    np.testing.assert_allclose(table["effect"], gaps[range(4), np.abs(gaps).argmax(axis=1)])
    assert table[["p", "fdr"]].isna().all(axis=None)
    assert "fitted and not tested, since there are no replicates" in repr(fitted())


@pytest.mark.parametrize(
    ("sheet", "block", "obstacle"),
    [
        (sheet_of(2, 2), None, "too few"),
        (sheet_of(1, 3), None, "too few"),
        (sheet_of().assign(donor=lambda s: s["strain"] + s["donor"]), "donor", "samples of both"),
    ],
)
def test_designs_that_cannot_reach_significance_say_so(sheet, block, obstacle):
    data, model = (
        oz.Matrix(pd.DataFrame(0.0, ["g"], sheet.index), sheet),
        replace(MODEL, block=block),
    )
    evidence = gather_evidence(
        model, model._form, data.values, checked_conditions(data, model), None, make_run()
    )
    assert obstacle in evidence["mut"].obstacle


@pytest.mark.parametrize(("block", "groupings"), [(None, 10**2), ("donor", 4**2)])
def test_permutations_are_all_the_other_groupings_within_time_and_block(block, groupings):
    sheet = sheet_of(2, 3)
    orders = comparison(sheet, block=block).permutations(999, np.random.default_rng(0))
    assert len(orders) == groupings - 1
    kept = sheet[["minute", block or "minute"]].to_numpy()
    assert all((kept[order] == kept).all() for order in orders)


def test_the_statistic_is_the_f_of_two_nested_regressions(monkeypatch):
    monkeypatch.setattr(permutation, "_MODERATION", 0)
    sheet, generator = sheet_of()[1:], np.random.default_rng(0)
    test, genes = comparison(sheet, block="donor"), generator.normal(size=(5, 17))
    order = test.permutations(1, generator)[0]

    def squares(columns):
        design = pd.get_dummies(
            sheet.assign(cell=sheet["strain"] + sheet["minute"])[columns]
        ).to_numpy(float)
        mean = genes.mean(axis=0)[order]
        return np.sum((mean - design @ np.linalg.lstsq(design, mean)[0]) ** 2)

    null, full = squares(["minute", "donor"]), squares(["cell", "donor"])
    found = test.statistics(test.residuals(genes), np.ones((1, 5), bool), order)
    assert found.item() == pytest.approx((null - full) / 3 / (full / 9))


def test_blocks_reveal_what_donors_hide():
    data = experiment(0.8, donors=3)
    assert p_value(data, replace(MODEL, block="donor")) < 0.05 < p_value(data)


def test_the_screen_travels_through_its_folder_until_the_values_change(tmp_path):
    write_data(screened(), tmp_path, "expression")
    write_screened(screened()._screened, tmp_path)
    data = oz.read_matrix(tmp_path / "expression.tsv", tmp_path / "samples.tsv")
    pd.testing.assert_frame_equal(MODEL.fit(data).differences, shifted().differences)
    for changed in (data.values[1:], data.values * 2):
        with pytest.warns(oz.FitWarning, match="changed after the screen"):
            assert usable_screen(replace(data, values=changed), tested=True) is None
    (tmp_path / "screen.npz").write_text("cut short")
    with pytest.warns(oz.FitWarning, match="damaged"):
        oz.read_matrix(tmp_path / "expression.tsv")


@pytest.mark.slow
def test_p_values_stay_valid_after_a_screen_but_only_if_it_is_repeated():
    model, runs, kept, forgotten = replace(MODEL, clusters=2, permutations=39), 60, [], []
    for seed in range(runs):
        noise = experiment(seed=seed, flat=300)
        noise = replace(noise, values=noise.values[400:])
        data = oz.screen(noise, condition=["strain", "minute"], fdr=1, top=30).matrix
        kept.append(p_value(data, model, seed))
        forgotten.append(p_value(replace(data, _screened=None), model, seed))
    limit = stats.binom.isf(1e-3, runs, 0.05)
    assert np.sum(np.array(kept) <= 0.05) <= limit < np.sum(np.array(forgotten) <= 0.05)


def test_levels_without_times_are_compared_and_saved(tmp_path):
    generator, strains = np.random.default_rng(0), np.repeat(["wt", "mut"], 5)
    sheet = pd.DataFrame({"strain": strains}, pd.Index([f"s{i}" for i in range(10)], name="sample"))
    values = generator.normal(0, 0.3, (100, 10))
    values[:40] += 4 + 3 * (strains == "mut")
    frame = pd.DataFrame(values, [f"g{i}" for i in range(100)], sheet.index)
    fit = oz.MixL(level="strain", clusters=2, starts=2).fit(frame, samples=sheet)
    shifted = fit.differences.set_index("cluster").loc[fit.assignments["cluster"].iloc[0]]
    assert shifted["effect"] == pytest.approx(3, abs=0.1)
    assert shifted["fdr"] < 0.05
    fit.save(tmp_path)
    pd.testing.assert_frame_equal(oz.load(tmp_path).differences, fit.differences)
