from functools import cache
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from omiczoo.inference.em import run_em
from omiczoo.inference.mixl.kernel import ProfileEM
from omiczoo.inference.mixl.moves import merges, splits
from omiczoo.inference.mixl.problem import make_problem
from omiczoo.inference.mixl.starts import Starts
from omiczoo.inference.mixl.state import pad
from omiczoo.inference.mixl.subsets import backward
from omiczoo.inference.mixl.value.kernel import ByValue
from omiczoo.inference.runtime import Run
from omiczoo.models.mixl.gaussians import Gaussians, Parameters
from omiczoo.models.mixl.structure import COVARIANCES, slots
from tests.mixl.support import design_one, example, naive_log_likelihood, random_mixture

pytestmark = pytest.mark.usefixtures("x64")

TREES = {2: [[0, 0, 2, 3], range(4)], 3: [[0, 0, 0, 3], [0, 0, 2, 3], range(4)]}
CASES = [*product([2], COVARIANCES), *product([3], COVARIANCES)]


@cache
def problem_of(levels):
    """Two levels without gaps, or three with. Clusters overlap, so that EM has work to do."""
    gaps = {"levels": 3, "times": 2, "missing": 0.12, "subclusters": (3, 1)} if levels == 3 else {}
    simulated = example(separation=3, **gaps)
    values = simulated.data.values.to_numpy() + 3
    if gaps:  # the first two leaves part only at the third level
        first, second = (simulated.truth["cluster"] == leaf for leaf in (1, 2))
        values[second, 2:4] += np.nanmean(values[first, 2:4], 0) - np.nanmean(
            values[second, 2:4], 0
        )
        values[second, 4:] += 2
    problem = make_problem(values, design_one(levels, 6 // levels), Run(), 4, ByValue())
    means = [problem.sample[simulated.truth["cluster"] == leaf + 1].mean(0) for leaf in range(4)]
    start = Gaussians(np.full(4, 0.25), np.array(means), np.tile(problem.covariance / 2, (4, 1, 1)))
    return values, problem, start


@cache
def solved(levels, form):
    """A fit under a tree and some zeros that need not be the true ones."""
    _, problem, start = problem_of(levels)
    state = problem.start(start, form)
    active = state.structure.active.copy()
    coefficients = np.linalg.solve(
        problem.design.matrix, start.means.T + problem.data.centre[:, None]
    )
    active[:, 4:] = np.abs(coefficients.T[:, 4:]) > 0.4
    assert not active.all()
    state = state._replace(
        structure=state.structure._replace(tree=np.array(TREES[levels]), active=active)
    )
    return state, problem.solve([state], 1e-14, 20_000)[0]


@pytest.mark.parametrize(("levels", "form"), CASES)
def test_the_likelihood_never_falls_and_is_scipys(levels, form):
    (values, problem, _), (start, fit) = problem_of(levels), solved(levels, form)
    kernel = ProfileEM(tuple(problem.design.level.tolist()), ByValue.tuning)
    limits = {"tolerance": 0, "max_iterations": 60, "chunk": 128}
    trace = run_em(kernel, problem.data, pad(start, 8)[None], problem.run, **limits).trace[0]
    assert np.diff(trace[1:]).min() > -1e-9  # the start itself does not obey the tree
    assert trace[-1] > trace[1] + 1
    expected = naive_log_likelihood(problem.units.restore(fit.state.parameters), values).sum()
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(("levels", "form"), CASES)
def test_em_ends_inside_the_model_where_scipys_likelihood_is_flat(levels, form):
    (values, problem, _), (_, fit) = problem_of(levels), solved(levels, form)
    assert fit.converged
    assert not fit.state.shrinkage.any()
    weights, means, whitening, variances = fit.state.parameters
    places, design = slots(fit.state.structure, problem.design), problem.design.matrix
    coefficients = np.linalg.solve(design, (means + np.asarray(problem.data.centre)).T).T
    for place, entries in (
        (places.coefficients, coefficients),
        (places.slopes, np.tril(whitening, -1)),
    ):
        np.testing.assert_allclose(entries[place < 0], 0, atol=1e-10)
        assert all(np.ptp(entries[place == slot]) < 1e-10 for slot in range(place.max() + 1))
    shape = np.log(variances) - np.log(fit.state.scales[problem.design.level].T)
    assert all(
        np.ptp(shape[places.variances == slot]) < 1e-10 for slot in np.unique(places.variances)
    )

    generator = np.random.default_rng(0)
    for _ in range(2):
        shift, slope, spread, scale = (
            np.append(generator.normal(size=place.max() + 1), 0)[place] for place in places
        )
        tilt = generator.normal(size=4)
        ends = []
        for step in (1e-5, -1e-5):
            moved = Parameters(
                weights + step * (tilt - tilt.mean()),
                means + step * shift @ design.T,
                whitening + step * slope,
                variances * np.exp(step * (spread + scale)),
            )
            ends.append(naive_log_likelihood(problem.units.restore(moved), values).sum())
        # One standard error away from the optimum, this slope would be about 100.
        assert abs(ends[0] - ends[1]) / 2e-5 < 0.05


def test_an_emptied_cluster_costs_only_its_own_start():
    _, problem, _ = problem_of(2)
    good = Starts(problem.sample, problem.covariance).scatter(1, 3, np.random.default_rng(0))[0]
    bad = good._replace(means=good.means + np.array([[0], [0], [1e3]]))
    best, lost = problem.solve([problem.start(each, "full") for each in (bad, good)], 1e-6, 500)
    assert lost.failed
    assert best.collapsed == 1
    assert best.bic == problem.solve([problem.start(good, "full")], 1e-6, 500)[0].bic


@given(st.integers(0, 1000))
def test_backward_selection_matches_refitting_every_subset(seed):
    generator = np.random.default_rng(seed)
    predictors, response = generator.normal(size=(5, 5)), 2 * generator.normal(size=5)

    def squares(columns):
        part = predictors[:, columns]
        return np.sum((response - part @ np.linalg.lstsq(part, response)[0]) ** 2)

    kept = list(range(5))
    while kept:
        smaller = min(([c for c in kept if c != drop] for drop in kept), key=squares)
        if squares(smaller) - squares(kept) >= 4:
            break
        kept = smaller
    assert np.flatnonzero(backward(predictors, response, 4)).tolist() == kept


@given(st.integers(0, 1000), st.integers(2, 6), st.sampled_from([-1, 1]))
def test_splitting_and_merging_keep_the_weight_and_the_mean(seed, leaves, change):
    generator = np.random.default_rng(seed)
    mixture = random_mixture(generator, leaves, 3)
    sample = generator.normal(size=(200, 3))
    proposals = merges(mixture, 4) if change < 0 else splits(mixture, sample, 4)
    assert proposals
    for proposal in proposals:
        assert len(proposal.weights) == leaves + change
        assert proposal.weights.sum() == pytest.approx(1)
        assert proposal.weights @ proposal.means == pytest.approx(mixture.weights @ mixture.means)
        assert np.linalg.eigvalsh(proposal.covariances).min() > 0
