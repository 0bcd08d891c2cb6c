import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import rel_entr

from omiczoo.inference.loglinear import independence
from omiczoo.inference.loglinear.graph import adjust
from omiczoo.inference.loglinear.independence import association

tables = st.lists(st.sampled_from([0, 0, 1, 2, 9, 400, 10**12]), min_size=24, max_size=24).map(
    lambda counts: np.reshape(counts, (2, 3, 4)).astype(float)
)


def deviance(table):
    rows, columns = table.sum(-1, keepdims=True), table.sum(-2, keepdims=True)
    expected = rows * columns / np.maximum(rows.sum(-2, keepdims=True), 1)
    return 2 * rel_entr(table, expected).sum((-3, -2, -1))


def null_tables(rows, columns, count, seed=0):
    generator = np.random.default_rng(seed)
    pairs = zip(rows, columns, strict=True)
    return np.stack([stats.random_table(*pair, seed=generator).rvs(count) for pair in pairs], 1)


@given(tables)
def test_the_fourfold_tables_add_up_to_the_deviance(table):
    parts = independence._partition(table)
    assert parts.deviance(parts.corner).sum() == pytest.approx(deviance(table), rel=1e-6, abs=0.1)
    assert 0 <= association(table).p <= 1


@pytest.mark.parametrize("table", [[[17, 35], [16, 125]], [[2, 1], [3, 900]], [[0, 15], [52, 126]]])
def test_one_small_table_gets_the_exact_p_value(table):
    (row, _), (column, _), total = np.sum(table, 1), np.sum(table, 0), np.sum(table)
    k = np.arange(min(row, column) + 1)
    every = np.array([[k, row - k], [column - k, total - row - column + k]]).transpose(2, 0, 1)
    extreme = deviance(every[:, None]) >= deviance(np.array([table])) - 1e-9
    exact = stats.hypergeom(total, row, column).pmf(k)[extreme].sum()
    assert association(np.array([table], float)).p == pytest.approx(exact, rel=1e-6)


def test_a_large_table_gets_scipys_p_value():
    table = np.array([[900, 1000, 1100], [1000, 1000, 1030]])
    expected = stats.chi2_contingency(table, lambda_="log-likelihood").pvalue
    assert association(table[None].astype(float)).p == pytest.approx(expected, rel=0.01)


def test_the_tail_over_sparse_strata_is_that_of_random_tables():
    drawn = null_tables([[3, 9]] * 12, [[4, 8]] * 12, 100_000).astype(float)
    statistics = deviance(drawn)
    for share in (0.01, 0.001):
        index = np.argsort(statistics)[-int(share * len(drawn))]
        assert association(drawn[index]).p / 2 <= 1.3 * share
        parts = independence._partition(drawn[index])
        p, _ = independence._deviance_test(parts.take(np.s_[:0]), parts, parts.log_probabilities())
        assert p == pytest.approx(share, rel=0.3)
        assert stats.chi2(12).sf(statistics[index]) < share / 3, "the χ² limit fails this test"


def test_the_level_holds_with_rare_levels():
    drawn = null_tables([[1, 3, 8, 20]] * 4, [[2, 5, 25]] * 4, 400).astype(float)
    p = np.array([association(table).p for table in drawn])
    assert 0 < np.mean(p <= 0.05) <= 0.05 + 2 * np.sqrt(0.05 / len(p))


def test_the_odds_ratio_is_mantel_and_haenszels_and_opposite_strata_vary():
    same, crossed = [[30, 10], [10, 30]], [[10, 30], [30, 10]]
    found = association(np.array([same, np.multiply(same, [1, 3])], float))
    assert found.log_odds_ratio == pytest.approx(np.log(9))
    assert not found.varies
    found = association(np.array([same, crossed], float))
    assert found.varies
    assert found.p < 1e-6


@given(st.lists(st.floats(0, 1), min_size=1, max_size=9))
def test_equal_shares_give_benjamini_and_hochberg(p):
    np.testing.assert_allclose(
        adjust(len(p) * np.array(p)), stats.false_discovery_control(p), atol=1e-12
    )
