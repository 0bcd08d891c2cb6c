import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import omiczoo as oz
from tests.support import assert_same_fit, invoke

WIDE = oz.LogLinear(wide=True)
COUNT = st.sampled_from([1, 1, 7, 10**8, 10**13])


def pairs_of(truth):
    return {frozenset(term.split(":")) for term in truth.query("order == 2").index}


def edges(fit, library=None):
    return set(map(frozenset, fit.graph(library).edges))


def with_gaps(table, share):
    rows = table.cells.loc[table.cells.index.repeat(table.cells["count"])].drop(columns="count")
    return rows.mask(np.random.default_rng(0).random(rows.shape) < share).reset_index(drop=True)


@pytest.fixture(scope="module")
def small():
    return oz.simulate("loglinear", observations=4000)


@pytest.fixture(scope="module")
def fit(small):
    return WIDE.fit(small.data)


def test_it_agrees_with_the_full_table(small, fit):
    full = oz.LogLinear().fit(small.data)
    p = fit.predict(full.fitted.drop(columns="probability"))["probability"]
    assert p.sum() == pytest.approx(1)
    assert np.abs(p - full.fitted["probability"]).sum() / 2 < np.sqrt(
        16 / (2 * np.pi * 4000)
    )  # 16 parameters
    assert fit.generators() == full.generators()
    assert fit.metrics["log_likelihood"] == pytest.approx(4000 * fit.score(small.data))
    estimate = fit.terms.set_index("term").loc["A:B:C", "estimate"]
    assert estimate == pytest.approx(small.truth.loc["A:B:C", "coefficient"], abs=0.1)


def test_thirty_factors_go_wide_and_say_so(tmp_path):
    simulation = oz.simulate("loglinear", factors=30, observations=1000)
    simulation.save(tmp_path / "in")
    table, out = tmp_path / "in" / "table.tsv", tmp_path / "out"
    result = invoke("loglinear", table, "--out", out, "--held-out", table, "--fdr", 0.01)
    assert "fitted as a wide table" in result.stdout
    written = pd.read_csv(out / "edges.tsv", sep="\t")
    assert set(map(frozenset, written.iloc[:, :2].to_numpy())) == pairs_of(simulation.truth)
    assert len(pd.read_csv(out / "fitted.tsv", sep="\t")) == len(simulation.data.cells)
    fit = oz.load(out)
    assert fit.score(fit.simulate()) == pytest.approx(fit.score(table), abs=0.5)
    with pytest.raises(oz.InputError, match="wide table has no model probabilities"):
        fit.models()


def test_the_check_notices_a_missing_interaction(small, fit):
    assert fit.check(draws=100)["p_value"].between(0.01, 0.99).all()
    flat = oz.LogLinear(wide=True, max_order=1).fit(small.data)
    assert not flat.check(draws=100)["p_value"].between(0.01, 0.99).all()
    assert "no edge was tested" in repr(flat)


def test_rows_with_missing_factors_are_used(small, fit):
    rows = with_gaps(small.data, 0.15)
    rows = rows[rows.isna().any(axis=1)]  # not one row is complete
    gapped = oz.LogLinear().fit(rows)
    assert gapped.metrics["observations"] == len(rows)
    assert gapped.score(small.data) > fit.score(small.data) - 0.03
    assert {frozenset("CD"), frozenset("DE")} <= edges(gapped) <= pairs_of(small.truth)
    assert oz.LogLinear().fit(small.data).score(rows) == pytest.approx(fit.score(rows), abs=0.005)


def test_a_constant_factor_is_set_aside(small, fit):
    rows = small.data.cells.assign(batch="one")
    with pytest.warns(oz.FitWarning, match="'batch' has only one level, and was set aside"):
        aside = WIDE.fit(rows)
    assert aside.score(rows) == aside.score(small.data) == fit.score(small.data)
    assert set(aside.simulate().cells["batch"]) == {"one"}
    with pytest.warns(oz.FitWarning, match="new levels of 'batch'"):
        aside.score(rows.assign(batch="two"))


def test_libraries_and_structural_zeros_survive_saving(tmp_path):
    rows = oz.simulate("loglinear", libraries=2).data.cells.query("A == '0' or E == '0'")
    model = oz.LogLinear(wide=True, by="library", structural_zeros={"A": 1, "E": 1})
    fit = model.fit(rows)
    assert fit.simulate().cells.query("A == '1' and E == '1'").empty
    assert fit.graph("2").edges["A", "E"]["relation"] == "structural zero"
    fit.save(tmp_path)
    assert_same_fit(fit, oz.load(tmp_path))
    assert oz.load(tmp_path).score(rows) == fit.score(rows)


def test_the_accelerators_plan_gives_the_same_answer_in_float32(small, fit, monkeypatch):
    monkeypatch.setenv("OMICZOO_PLAN", "accelerator")
    other = WIDE.fit(small.data, precision="float32")
    np.testing.assert_allclose(other.fitted["probability"], fit.fitted["probability"], atol=2e-3)
    assert other.converged


@pytest.mark.slow
def test_several_levels_agree_with_the_full_table():
    simulation = oz.simulate("loglinear", levels=(3, 2, 4, 3), observations=20_000, strength=0.6)
    full, fit = oz.LogLinear().fit(simulation.data), WIDE.fit(simulation.data)
    assert fit.score(simulation.data) == pytest.approx(full.score(simulation.data), abs=0.002)
    ours, theirs = (
        each.tables()["coefficients"].set_index("contrast")["estimate"] for each in (fit, full)
    )
    top = [name for name in theirs.index if name.startswith("A:B:C[")]
    np.testing.assert_allclose(ours[top], theirs[top], atol=0.05)


@pytest.mark.slow
def test_ssvs_gives_each_edge_an_inclusion_probability(tmp_path):
    simulation = oz.simulate("loglinear", factors=12, observations=1500)
    fit = oz.LogLinear(method="ssvs").fit(simulation.data)
    pairs = fit.pairs
    likely = pairs.loc[pairs["inclusion"] > 0.5, ["first", "second"]].to_numpy()
    assert set(map(frozenset, likely)) == pairs_of(simulation.truth)
    assert fit.converged
    assert "pseudo-likelihood" in repr(fit)
    assert fit.to_arviz()["posterior"]["edges"].shape == (4, 1200)
    fit.save(tmp_path)
    assert_same_fit(fit, oz.load(tmp_path))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::omiczoo.validation.errors.FitWarning")
@settings(max_examples=15)
@given(st.lists(st.tuples(*[st.sampled_from(["a", "b", None])] * 3, COUNT), min_size=1, max_size=8))
def test_odd_tables_give_a_finite_result_or_a_clear_error(cells):
    rows = pd.DataFrame(cells, columns=["x", "y", "z", "count"])
    try:
        fit = WIDE.fit(rows)
    except oz.InputError as error:
        assert re.search("one observation|only one level|missing in every", str(error))
        return
    assert np.isfinite(list(fit.metrics.values())).all()
    assert -3 * np.log(2) - 1e-3 < fit.score(rows) <= 1e-9
    assert fit.simulate().total == rows["count"].sum()
