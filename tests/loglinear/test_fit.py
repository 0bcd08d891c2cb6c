import json
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import omiczoo as oz
from omiczoo.cli.loglinear import command
from tests.support import assert_same_fit, invoke

COUNTS = np.array([30, 2, 15, 11, 0, 27, 12, 9, 39, 3, 1, 24]).reshape(2, 3, 2)
FIXED = oz.LogLinear(method="l1", penalty=0.02)


def frame(counts=COUNTS, levels=(("01", "1"), ("None", "some", "x"), ("in", "out"))):
    index = pd.MultiIndex.from_product(levels, names=["a", "b", "c"])
    return pd.Series(np.ravel(counts), index, name="count").reset_index()


def draws_every_plot(fit):
    return all(fit.plot(kind)._repr_png_().startswith(b"\x89PNG") for kind in fit.plots())


@pytest.fixture(scope="module")
def libraries():
    tissues = {"liver": frame(), "brain": frame(COUNTS[::-1])}
    return pd.concat(tissues, names=["tissue"]).reset_index(0).reset_index(drop=True)


def test_unlisted_cells_are_zero_and_repeated_rows_add_up():
    rows = frame()
    observations = rows.loc[rows.index.repeat(rows["count"])].drop(columns="count")
    observations["b"] = pd.Categorical(observations["b"], ["None", "some", "x"])
    fit = FIXED.fit(observations)
    assert_same_fit(fit, FIXED.fit(rows))
    assert fit.fitted.astype({"a": str, "b": str, "c": str}).iloc[:, :4].equals(rows)


def test_the_order_of_rows_and_columns_does_not_change_the_probabilities():
    rows = frame()
    shuffled = FIXED.fit(rows.iloc[::-1, [1, 3, 2, 0]])
    expected = FIXED.fit(rows).predict(rows)["probability"]
    np.testing.assert_allclose(shuffled.predict(rows)["probability"], expected, atol=1e-8)


def test_renaming_levels_changes_nothing():
    renamed = frame(levels=(("z", "y"), ("$", "b c", "é"), ("=1", "2")))
    pd.testing.assert_frame_equal(
        oz.LogLinear().fit(renamed).terms, oz.LogLinear().fit(frame()).terms
    )


def test_scoring_a_held_out_table():
    fit = FIXED.fit(frame())
    p = fit.fitted["probability"]
    unseen = frame().iloc[[3, 0]].assign(count=[1, 3])[["c", "count", "b", "a"]]
    assert fit.score(unseen) == pytest.approx((np.log(p[3]) + 3 * np.log(p[0])) / 4)
    np.testing.assert_allclose(fit.predict(unseen)["expected"], 4 * p[[3, 0]])
    with pytest.raises(oz.InputError, match=r"column 'b'.*never seen the level 'new'"):
        fit.score(unseen.assign(b="new"))
    with pytest.raises(oz.InputError, match="same columns"):
        fit.score(unseen.drop(columns="a"))


def test_the_structure_of_a_known_model():
    data = oz.simulate("loglinear", observations=10**6, strength=0.25, seed=1).data
    fit = oz.LogLinear(method="l1", penalty=0.01).fit(data)
    assert fit.generators() == [("A", "B", "C"), ("C", "D"), ("D", "E")]
    assert len(fit.closure()) == 11
    assert {"".join(edge) for edge in fit.graph().edges} == {"AB", "AC", "BC", "CD", "DE"}
    assert fit.independences() == [
        "No evidence that E depends on A, B or C, given D.",
        "No evidence that A depends on D, given B and C.",
        "No evidence that B depends on D, given A and C.",
    ]


def test_structural_zeros_link_their_factors():
    counts = np.full((2, 3, 2), 50)
    assert FIXED.fit(frame(counts)).independences() == [
        "No evidence that a depends on b or c.",
        "No evidence that b depends on c.",
    ]
    counts[0, :, 1] = 0
    zeros = pd.DataFrame({"a": ["01"], "b": ["*"], "c": ["out"]})
    fit = oz.LogLinear(method="l1", penalty=0.02, structural_zeros=zeros).fit(frame(counts))
    assert fit.summary().empty
    assert fit.independences() == ["No evidence that b depends on a or c."]
    assert not fit.to_arviz(prior_predictive=20)["prior_predictive"]["counts"][..., 1:6:2].any()
    assert draws_every_plot(fit)


@pytest.mark.slow
def test_the_predictive_check_notices_a_missing_interaction():
    data = oz.simulate("loglinear").data
    deviance = [oz.LogLinear(max_order=k).fit(data).check()["p_value"][0] for k in (None, 1)]
    assert deviance[0] > 0.05
    assert deviance[1] < 0.005


def test_an_empty_margin_is_reported_unless_it_is_structural():
    table = np.array([[40, 0], [30, 30]])
    with pytest.warns(oz.FitWarning, match="No observation has x1=0, x2=1"):
        oz.LogLinear().fit(table)
    assert oz.LogLinear(structural_zeros={"x1": 0, "x2": 1}).fit(table).warnings == ()


def test_each_library_is_fitted_as_it_would_be_alone(libraries, tmp_path):
    fit = oz.LogLinear(by="tissue").fit(libraries)
    alone = oz.LogLinear().fit(frame(COUNTS[::-1]))
    brain = fit.terms.query("library == 'brain'").drop(columns="library").reset_index(drop=True)
    pd.testing.assert_frame_equal(brain, alone.terms)
    assert fit.generators("brain") == alone.generators()
    assert fit.score(libraries.query("tissue == 'brain'")) == alone.score(frame(COUNTS[::-1]))
    assert (
        fit.simulate().cells.groupby("tissue", observed=True)["count"].sum().tolist() == [173] * 2
    )
    assert [axes.get_title() for axes in fit.plot().axes] == ["tissue = liver", "tissue = brain"]
    with pytest.raises(oz.InputError, match="'liver', 'brain'"):
        fit.graph()
    fit.save(tmp_path)
    assert_same_fit(fit, oz.load(tmp_path))


@pytest.mark.slow
def test_sampled_libraries(libraries, tmp_path):
    fit = oz.LogLinear(method="ssvs", by="tissue", draws=400).fit(libraries)
    assert fit.to_arviz()["log_likelihood"].sizes["observation"] == 2 * 173
    assert (
        set(fit.models(3)["library"]) == set(fit.bayes_factors()["library"]) == {"liver", "brain"}
    )
    assert fit.check()["p_value"].between(0.01, 0.99).all()
    fit.save(tmp_path)
    assert_same_fit(fit, oz.load(tmp_path))


@settings(max_examples=8)
@given(st.lists(st.sampled_from([0, 0, 1, 7, 10**8, 10**13]), min_size=12, max_size=12))
def test_odd_tables_give_a_finite_result_or_a_clear_error(counts):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", oz.FitWarning)
        try:
            fit = oz.LogLinear().fit(frame(counts))
        except oz.InputError:
            assert sum(counts) < 2
            return
    assert np.isfinite(fit.terms["estimate"]).all()
    assert np.isfinite(list(fit.metrics.values())).all()
    assert fit.fitted["probability"].sum() == pytest.approx(1)


@pytest.mark.filterwarnings("ignore::omiczoo.validation.errors.FitWarning")
@settings(max_examples=8)
@given(st.lists(st.sampled_from([0, 0, 1, 7, 10**8, 10**13]), min_size=8, max_size=8).filter(any))
@pytest.mark.slow
def test_odd_tables_give_finite_draws(counts):
    model = oz.LogLinear(method="hierarchical", warmup=20, draws=20, chains=2)
    fit = model.fit(np.reshape(counts, (2, 2, 2)))
    assert np.isfinite(fit.terms[["estimate", "lower", "upper"]]).all(axis=None)
    assert fit.fitted["probability"].sum() == pytest.approx(1)


def many_factors(count):
    return pd.DataFrame({f"f{index}": ["a", "b", "a"] for index in range(count)})


@pytest.mark.parametrize(
    ("options", "data", "message"),
    [
        ({}, frame().assign(batch="one")[["batch", "count"]], "'batch' has only one level"),
        ({}, frame().assign(count=0), "Every count"),
        ({}, frame().rename(columns={"a": "probability"}), "rename it"),
        ({}, frame().rename(columns={"a": "b:c"}), "rename it"),
        ({}, np.array([1, 0]), "one observation"),
        ({"wide": False}, many_factors(21), "2,097,152 cells, and the limit is 1,048,576"),
        ({"method": "l2"}, many_factors(200), "over 10"),
        ({"method": "bayes"}, many_factors(16), r"65,535 coefficients.*\(--max-order\) to 3"),
        ({"by": "tissue"}, frame(), "no column 'tissue'"),
        ({"by": "x1"}, np.array([[1, 2], [0, 0]]), "zero where x1 is '1'"),
        ({"by": "x1"}, np.array([1, 2]), "no factor besides"),
        ({"structural_zeros": {"a": "01"}}, frame(), "count of 30 at a=01, b=None, c=in"),
        ({"structural_zeros": {"a": "2"}}, frame(), "levels '01', '1'"),
        ({"structural_zeros": {"d": "2"}}, frame(), "factors 'a', 'b', 'c'"),
        ({"structural_zeros": [{"a": "*"}]}, frame(), "every cell"),
        ({"structural_zeros": [3]}, frame(), "must be a file"),
        ({"penalty": 0}, frame(), "positive"),
        ({"penalty": 0.1, "method": "ssvs"}, frame(), "no penalty"),
        ({"slab_variance": 1}, frame(), "no slab_variance"),
        ({"method": "l2", "wide": True}, frame(), "needs the full table"),
        ({"method": "l2"}, frame().replace({"x": None}), "missing levels.*'level-l1'"),
        ({"method": "ssvs", "wide": True, "max_order": 1}, frame(), "only interactions"),
        ({"by": "b"}, frame().replace({"x": None}), "belong to no library"),
        ({"fdr": 5}, frame(), "such as 0.05"),
        ({"method": "lasso"}, frame(), "'level-l1'"),
    ],
)
def test_bad_input_is_named(options, data, message):
    with pytest.raises(oz.InputError, match=message):
        oz.LogLinear(**options).fit(data)


def test_a_setting_that_the_method_ignores_is_reported():
    with pytest.warns(oz.FitWarning, match="does not use draws"):
        fit = oz.LogLinear(draws=5).fit(frame())
    with pytest.raises(oz.InputError, match="'ssvs' or 'hierarchical'"):
        fit.models()


def test_the_command_has_the_defaults_of_python():
    defaults = {option.name: option.default for option in command.params}
    for name in ("method", "folds", "chains", "warmup", "draws", "fdr", "wide"):
        assert defaults[name] == getattr(oz.LogLinear(), name)


def test_the_command(tmp_path):
    table, zeros, out = tmp_path / "table.tsv", tmp_path / "zeros.csv", tmp_path / "out"
    frame().to_csv(table, sep="\t", index=False)
    zeros.write_text("a,b,c\n01,x,in\n")
    flags = ["--method", "l1", "--lambda", 0.02, "--structural-zeros", zeros, "--out", out]
    result = invoke("loglinear", table, *flags, "--held-out", table)
    assert result.exit_code == 0, result.output
    assert f"{oz.load(out).score(table):.4f} for each observation" in result.stdout
    assert list(pd.read_csv(out / "terms.tsv", sep="\t"))[:3] == ["term", "order", "estimate"]
    assert pd.read_csv(out / "fitted.tsv", sep="\t")["probability"][4] == 0
    assert json.loads((out / "summary.json").read_text())["settings"]["penalty"] == 0.02

    frame().assign(a="2").to_csv(tmp_path / "other.tsv", sep="\t", index=False)
    bad = invoke("loglinear", table, "--held-out", tmp_path / "other.tsv", "--out", tmp_path / "no")
    assert bad.exit_code == 2
    assert "other.tsv" in bad.stderr
    assert not (tmp_path / "no").exists()
