from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import omiczoo as oz
from omiczoo.inference.mixl.moves import merges
from omiczoo.inference.mixl.problem import make_problem
from omiczoo.inference.mixl.search import Search
from omiczoo.inference.mixl.solver import Solver
from omiczoo.inference.mixl.tuning import Tuning
from omiczoo.inference.mixl.value.kernel import ByValue
from omiczoo.inference.mixl.value.outliers import find_envelope
from omiczoo.inference.runtime import Run
from omiczoo.models.mixl.structure import COVARIANCES
from tests.mixl.support import design_one, example, random_mixture


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"subclusters": (4,)}, {"separation": 3}, {"covariance": "tied", "subclusters": (3, 2)}],
)
def test_pruning_keeps_the_best_model(x64, options):
    problem = make_problem(
        example(**options).data.values.to_numpy(), design_one(2, 3), Run(), 7, ByValue()
    )
    search = Search(Solver(problem, Tuning(repeats=0), 5000), 4, 4, True, 1e-9)
    pruned, whole = (replace(search, prune=p).run(COVARIANCES, range(2, 7)) for p in (True, False))
    assert len(pruned.tried) < len(whole.tried)
    assert pruned.best.state.structure.form == whole.best.state.structure.form
    assert pruned.best.bic == pytest.approx(whole.best.bic, abs=0.5)


@pytest.mark.slow
def test_an_accelerators_plan_gives_the_same_patterns_in_float32(monkeypatch):
    simulated = example(cluster_by="pattern")
    model = replace(simulated.model, clusters=(3, 4, 5), covariance="auto", starts=4)
    expected = model.fit(simulated.data)
    assert oz.adjusted_rand_index(expected.assignments["cluster"], simulated.truth["cluster"]) > 0.9
    monkeypatch.setenv("OMICZOO_PLAN", "accelerator")
    fit = model.fit(simulated.data, precision="float32")
    assert (
        oz.adjusted_rand_index(fit.assignments["cluster"], expected.assignments["cluster"]) > 0.99
    )
    assert fit.metrics["bic"] == pytest.approx(expected.metrics["bic"], rel=5e-3)


@given(st.integers(0, 1000), st.integers(2, 6))
def test_a_merge_keeps_the_mixtures_moments(seed, leaves):
    def moments(weights, means, covariances):
        squares = covariances + means[:, :, None] * means[:, None]
        return np.r_[weights.sum(), weights @ means, weights @ squares.reshape(len(weights), -1)]

    mixture = random_mixture(np.random.default_rng(seed), leaves, 3)
    for merged in merges(mixture, 3):
        assert len(merged.weights) == leaves - 1
        np.testing.assert_allclose(moments(*merged), moments(*mixture), atol=1e-12)


@given(st.integers(0, 1000), st.integers(0, 4))
def test_just_the_wild_genes_are_outside_the_envelope(seed, wild):
    generator = np.random.default_rng(seed)
    values = generator.normal(size=(300, 5)) + generator.normal(0, 3, (300, 1))
    values[generator.random(300) < 0.1, 0] = np.nan
    values[:wild, 2] = -99
    envelope = find_envelope(values)
    assert (np.flatnonzero(envelope.excludes(values)).tolist() if envelope else []) == [
        *range(wild)
    ]
