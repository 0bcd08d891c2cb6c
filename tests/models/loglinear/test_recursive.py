import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

from omiczoo.models.loglinear.full.design import Design, Terms
from omiczoo.models.loglinear.full.hierarchy import members
from omiczoo.models.loglinear.rows import MISSING, Rows, parts
from omiczoo.models.loglinear.wide import density as recursive
from omiczoo.models.loglinear.wide.density import Conditional, Recursive
from omiczoo.models.loglinear.wide.simulate import draw_rows, from_decomposable
from omiczoo.models.loglinear.wide.zeros import with_implied, zeros_by_last

LEVELS = (2, 3, 2, 4)
CELLS = np.indices(LEVELS).reshape(4, -1)


@pytest.fixture(scope="module")
def truth():
    """A decomposable model, and its probabilities from the design of the full table."""
    generator, terms = np.random.default_rng(0), Terms(Design(LEVELS), 3)
    blocks = {
        t: generator.normal(0, 0.4, [LEVELS[f] - 1 for f in t]) for t in parts([(0, 1, 2), (2, 3)])
    }
    pairs = zip(terms.codes, terms.widths, strict=True)
    flat = [np.ravel(blocks.get(tuple(members(code, 4)), np.zeros(width))) for code, width in pairs]
    return from_decomposable(LEVELS, blocks), softmax(terms.to_cells(np.concatenate(flat)))


def test_the_likelihood_is_that_of_the_full_table(truth):
    model, p = truth
    logs, errors = model.likelihood(CELLS, np.random.default_rng(0))
    np.testing.assert_allclose(np.exp(logs), p)
    assert not errors.any()


def test_missing_factors_are_summed_out_or_estimated_with_an_honest_error(truth, monkeypatch):
    model, p = truth
    codes = np.tile([[MISSING], [MISSING], [1], [MISSING]], 400)
    exact = np.log(p.reshape(LEVELS)[:, :, 1].sum())
    np.testing.assert_allclose(model.likelihood(codes, np.random.default_rng(0))[0], exact)
    monkeypatch.setattr(recursive, "_MOST", 20)
    logs, errors = model.likelihood(codes, np.random.default_rng(0))
    assert logs.mean() == pytest.approx(exact, abs=4 * logs.std() / 20)
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(logs.std(), rel=0.15)


def test_draws_follow_the_probabilities(truth):
    model, p = truth
    rows = draw_rows(model, 10**9, np.random.default_rng(0))
    counts = np.bincount(np.ravel_multi_index(rows.codes, LEVELS), rows.counts)
    assert np.abs((counts - 1e9 * p) / np.sqrt(1e9 * p)).max() < 4


zeros = st.lists(st.dictionaries(st.integers(0, 3), st.integers(0, 1), min_size=2), max_size=5)


@given(zeros, st.permutations(range(4)))
def test_structural_zeros_lose_no_probability_in_any_order(zeros, order):
    cells = np.array(list(itertools.product((0, 1), repeat=4))).T
    possible = np.array([not any(z.items() <= set(enumerate(c)) for z in zeros) for c in cells.T])
    if possible.any():
        own = zeros_by_last(with_implied(zeros, (2,) * 4), order)
        model = Recursive(
            (2,) * 4, [Conditional(f, {(f,): np.array([0.3])}, own[f]) for f in order]
        )
        p = np.exp(model.likelihood(cells, np.random.default_rng(0))[0])
        assert p[possible].sum() == pytest.approx(1)
        assert (p > 0).tolist() == possible.tolist()


@given(st.integers(1, 70), st.integers(0, 100))
def test_strata_are_the_distinct_rows(factors, seed):
    codes = np.random.default_rng(seed).integers(-1, 2, (factors, 12)).repeat(2, axis=1)
    stratum, size = Rows(codes, np.ones(24, int), (2,) * factors).strata(range(factors))
    distinct, expected = np.unique(codes, axis=1, return_inverse=True)
    assert (size, stratum.tolist()) == (distinct.shape[1], expected.ravel().tolist())
