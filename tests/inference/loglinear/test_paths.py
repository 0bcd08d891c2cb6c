import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import log_softmax

import omiczoo as oz
from omiczoo.inference.loglinear.folds import split_into_folds
from omiczoo.inference.loglinear.full import path, search, solver
from omiczoo.inference.runtime import Run
from omiczoo.models.loglinear.full.design import Design, Terms
from tests.loglinear import naive

LEVELS = (2, 3, 2)
BLOCKS = naive.design(LEVELS)
MATRIX = np.hstack(list(BLOCKS.values()))
COUNTS = np.array([30, 2, 15, 11, 0, 27, 12, 9, 39, 3, 1, 24])
TABLE = COUNTS.reshape(LEVELS)


def coefficients(fit):
    return fit.groups["posterior"]["coefficient"].values[0, 0]


@pytest.fixture(scope="module")
def simulation():
    return oz.simulate("loglinear")


@pytest.mark.parametrize("penalty", [0.3, 0.08, 0.005])
def test_the_group_lasso_meets_kkt_conditions_of_an_explicit_design(penalty):
    zeros = [{"x1": 0, "x2": 2, "x3": 0}]
    fit = oz.LogLinear(method="l1", penalty=penalty, structural_zeros=zeros).fit(TABLE)
    possible = np.arange(12) != 4
    assert naive.kkt_violation(BLOCKS, COUNTS, coefficients(fit), penalty, possible) < 1e-8
    assert naive.kkt_violation(BLOCKS, COUNTS, coefficients(fit), penalty) > 1e-3
    assert fit.fitted["probability"][4] == 0
    assert fit.fitted["probability"].sum() == pytest.approx(1)


def test_ridge_equals_scipy():
    def objective(beta):
        return 0.05 * beta @ beta / 2 - COUNTS @ log_softmax(MATRIX @ beta) / COUNTS.sum()

    fit = oz.LogLinear(method="l2", penalty=0.05).fit(TABLE)
    expected = minimize(objective, np.zeros(11), tol=1e-10).x
    np.testing.assert_allclose(coefficients(fit), expected, atol=1e-6)
    assert "bic" not in fit.metrics


def test_the_cross_validated_score_equals_separate_fits_of_each_fold():
    fit = oz.LogLinear(method="l1", penalty=[0.1, 0.03]).fit(TABLE, seed=3)
    fixed = oz.LogLinear(method="l1", penalty=fit.metrics["penalty"])
    scores = [
        fixed.fit(TABLE - fold.reshape(LEVELS)).score(fold.reshape(LEVELS))
        for fold in split_into_folds(COUNTS, 10, Run(seed=3).generator(2))
    ]
    assert fit.metrics["cv_score"] == pytest.approx(np.mean(scores), abs=3e-4)
    assert fit.metrics["cv_score"] < fit.score(TABLE) - 0.01


@pytest.mark.parametrize("grid", [None, np.geomspace(0.5, 0.005, 37)], ids=["own", "given"])
@pytest.mark.parametrize("levels", [LEVELS, (4, 3, 4, 3)], ids=["side by side", "in turn"])
def test_every_step_of_a_path_is_within_its_stated_tolerance(levels, grid):
    counts, blocks = np.resize(COUNTS, np.prod(levels)), naive.design(levels)
    fit = oz.LogLinear(method="l1", penalty=grid).fit(counts.reshape(levels))
    trace = fit._libraries[0].records("path").pivot(index="penalty", columns="contrast")
    contrasts = fit.groups["posterior"]["contrast"].values
    solutions = trace["coefficient"].reindex(columns=contrasts, fill_value=0)
    assert len(solutions) > 10
    if grid is None:
        assert not solutions.iloc[-1].round(12).any()
    else:
        np.testing.assert_allclose(solutions.index[: len(grid)], grid[::-1])
    for penalty, beta in solutions.iterrows():
        assert naive.kkt_violation(blocks, counts, beta.to_numpy(), penalty) <= 0.0101 * penalty


def test_an_unsolved_path_says_so(monkeypatch):
    monkeypatch.setattr(path, "MAX_ITERATIONS", 2)
    monkeypatch.setattr(path, "_FINE", path._FINE._replace(burst=2))
    with pytest.warns(oz.FitWarning, match="KKT") as caught:
        fit = oz.LogLinear(method="l1", penalty=0.005).fit(TABLE)
    assert len(caught) == 2
    assert not fit.converged


def test_short_calls_and_fewer_folds_change_a_large_tables_score_little(monkeypatch):
    table = oz.simulate("loglinear", factors=13, observations=30_000).data
    model = oz.LogLinear(method="l1", max_order=2, penalty=(0.01, 0.003))
    iterations = []

    def counting(*arguments):
        iterations.append(int(arguments[6].iterations))
        return solver.solve(*arguments)

    monkeypatch.setattr(path, "solve", counting)
    monkeypatch.setattr(path, "_COARSE", path._COARSE._replace(burst=5))
    quick = model.fit(table)
    assert quick.converged
    assert set(iterations) == {5}
    monkeypatch.setattr(path, "_COARSE", path._COARSE._replace(burst=5000))
    monkeypatch.setattr(path, "enough_folds", lambda folds: folds)
    # A tenth of the standard error of either score.
    np.testing.assert_allclose(
        quick.search["cv_score"], model.fit(table).search["cv_score"], atol=1e-3
    )


@given(st.lists(st.integers(0, 10**12), min_size=2, max_size=8), st.integers(2, 10))
def test_dealing_loses_nothing(counts, folds):
    dealt = split_into_folds(np.array(counts), folds, np.random.default_rng(0))
    assert dealt.min() >= 0
    assert dealt.sum(axis=0).tolist() == counts
    assert np.ptp(dealt.sum(axis=1)) <= (1 if sum(counts) < 10**9 else sum(counts) / 1000)


@pytest.mark.parametrize("method", ["level-l1", "l1", "relaxed", "relaxed-hierarchical", "l2"])
def test_each_method_recovers_the_truth(simulation, method):
    fit = oz.LogLinear(method=method).fit(simulation.data)
    estimates = fit.terms.set_index("term")["estimate"]
    error = estimates - simulation.truth["coefficient"].reindex(estimates.index, fill_value=0)
    assert fit.converged
    assert np.abs(error).max() < simulation.truth["coefficient"].abs().min() / 2
    assert fit.search["chosen"].sum() == 1


def test_relaxing_keeps_the_terms_or_their_closure_and_shrinks_less():
    table = np.array([[60, 10], [18, 45]])  # mostly an interaction
    plain, relaxed, closed = (
        oz.LogLinear(method=method, penalty=0.2).fit(table).summary()["estimate"]
        for method in ("l1", "relaxed", "relaxed-hierarchical")
    )
    assert list(plain.index) == list(relaxed.index) == ["x1:x2"]
    assert relaxed["x1:x2"] > plain["x1:x2"] + 0.1
    assert "x2" in closed.index


@pytest.mark.slow
def test_a_large_table_takes_its_own_route_to_the_same_answer(monkeypatch):
    data = oz.simulate("loglinear", order=1, observations=400).data
    small = oz.LogLinear().fit(data)
    monkeypatch.setattr(path, "SMALL_TABLE", 8)
    large = oz.LogLinear().fit(data)
    np.testing.assert_allclose(small.terms["estimate"], large.terms["estimate"], atol=0.01)
    assert large.search["max_order"].max() == large.metrics["order"] + 1 < 5
    assert "The search stopped at order" in repr(large)
    parity = np.indices((2,) * 5)[:4].sum(axis=0) % 2  # which no lower order sees
    assert oz.LogLinear().fit(10 + 20 * parity).metrics["order"] == 4


@pytest.mark.slow
def test_the_accelerators_plan_gives_the_same_answer(monkeypatch):
    monkeypatch.setattr(solver, "_TINY_TABLE", 0)
    monkeypatch.setattr(path, "SMALL_TABLE", 8)
    data = oz.simulate("loglinear", factors=4).data
    expected = oz.LogLinear().fit(data).terms["estimate"]
    monkeypatch.setenv("OMICZOO_PLAN", "accelerator")
    for precision, tolerance in (("float64", 1e-7), ("float32", 1e-3)):
        fit = oz.LogLinear().fit(data, precision=precision)
        np.testing.assert_allclose(fit.terms["estimate"], expected, atol=tolerance)


@pytest.mark.parametrize("method", ["level-l1", "relaxed"])
def test_a_resumed_search_equals_an_unbroken_one(simulation, method, tmp_path, monkeypatch):
    model, calls = oz.LogLinear(method=method), []

    def counting(*arguments):
        calls.append(None)
        if len(calls) == stop:
            raise KeyboardInterrupt
        return solver.solve(*arguments)

    monkeypatch.setattr(path, "solve", counting)
    stop = None
    unbroken = model.fit(simulation.data)
    whole, stop = len(calls), len(calls) * 3 // 4
    calls.clear()
    with pytest.raises(KeyboardInterrupt):
        model.fit(simulation.data, checkpoint=tmp_path)
    stop = None
    calls.clear()
    resumed = model.fit(simulation.data, checkpoint=tmp_path)
    assert 0 < len(calls) < whole
    for name, table in unbroken.tables().items():
        pd.testing.assert_frame_equal(table, resumed.tables()[name], check_exact=True)


@pytest.mark.parametrize("ridge", [False, True])
@pytest.mark.parametrize("levels", [(2,) * 8, LEVELS])
def test_the_kernel_lowers_for_cuda_in_float32(levels, ridge):
    terms = Terms(Design(levels), 2)
    cells, zeros = np.ones((3, terms.design.cells), "f4"), np.zeros((3, len(terms.columns)), "f4")
    traced = solver.solve.trace(
        solver.Penalty(terms, ridge),
        solver.Split(cells, cells, zeros == 0),
        solver.Position(zeros, zeros, zeros[:, 0]),
        cells[0] > 0,
        np.float32([0.1, 0.05]),
        np.int32(2),
        solver.Limits(np.float32(0.01), np.int32(100)),
    )
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "while" in text
    assert "callback" not in text
    assert "f64" not in text


def test_of_orders_that_tie_the_lowest_wins():
    tracer = path.Tracer(Terms(Design(LEVELS), 3), False, COUNTS, COUNTS[None], COUNTS >= 0, Run())
    empty = path.Path(*[None] * len(path.Path._fields))
    branches = [
        search.Branch(order, empty._replace(held_out=np.array([[score]]), best=0))
        for order, score in enumerate([-2.1, -2.0, -1.99999], 1)
    ]
    assert search._best(tracer, branches) == 1


@pytest.mark.slow
def test_a_million_cells():
    simulation = oz.simulate("loglinear", factors=20, order=2, observations=20_000)
    fit = oz.LogLinear(method="l1", max_order=2, penalty=0.05).fit(simulation.data)
    estimates = fit.summary()["estimate"]
    pairs = simulation.truth.query("order == 2")["coefficient"]
    assert fit.converged
    assert (np.sign(estimates[pairs.index]) == np.sign(pairs)).all()
    assert len(fit.fitted) == 2**20


@pytest.mark.parametrize("name", ["reinis", "rochdale"])
def test_fitted_probabilities_equal_glmnets(shared, name):
    reference = pd.read_csv(shared / f"reference/{name}_l1_glmnet.tsv", sep="\t")
    table = oz.read_table(shared / f"data/{name}/table.tsv")
    for penalty in (0.1, 0.03, 0.01):
        both = oz.LogLinear(method="l1", penalty=penalty).fit(table).fitted.merge(reference)
        assert len(both) == len(reference)
        np.testing.assert_allclose(both["probability"], both[f"p_{penalty}"], atol=1e-8, rtol=0)
