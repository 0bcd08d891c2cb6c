import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import adjusted_rand_score

import omiczoo as oz
from omiczoo.results.convergence import mixing, verdict

NOISE = np.random.default_rng(0).normal(size=(4, 1000))


def test_independent_draws_pass_and_a_constant_earns_no_credit():
    table = mixing({"noise": NOISE, "coin": NOISE > 0, "always": np.ones((4, 1000))})
    assert table["constant"].tolist() == [False, False, True]
    assert table.loc[2, ["rhat", "ess"]].isna().all()
    metrics, problems = verdict(table)
    assert problems == []
    assert metrics["max_rhat"] < 1.01
    assert metrics["min_ess"] > 3000


@pytest.mark.parametrize(
    "draws",
    [
        NOISE + np.arange(4)[:, None],
        np.repeat([[0], [0], [1], [1]], 1000, axis=1),
        np.linspace(0, 9, 1000) + NOISE[:1],
        NOISE[:, :3],
    ],
    ids=["apart", "stuck", "one drifting chain", "three draws"],
)
def test_poor_mixing_is_named(draws):
    metrics, problems = verdict(mixing({"noise": NOISE, "culprit": draws}))
    assert metrics["max_rhat"] > 1.1
    assert "culprit" in problems[0]


@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 3)), min_size=1, max_size=40))
def test_adjusted_rand_index_matches_scikit_learn(pairs):
    first, second = zip(*pairs, strict=True)
    expected = adjusted_rand_score(first, second)
    assert oz.adjusted_rand_index(first, second) == pytest.approx(expected)
    shuffled = pd.Series(second).sample(frac=1, random_state=0)
    assert oz.adjusted_rand_index(pd.Series(first), shuffled) == pytest.approx(expected)
