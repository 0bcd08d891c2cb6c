import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from omiczoo.inference.mixl.relabelling import align
from omiczoo.inference.trees import stack, take
from omiczoo.models.mixl.gaussians import find_gaps, from_gaussians, to_gaussians
from omiczoo.models.mixl.structure import COVARIANCES, Structure, count_parameters, slots
from omiczoo.models.mixl.value.density import Values, log_joint
from tests.mixl.support import design_one, naive_log_joint, random_mixture


def dense(tree, conditions, form):
    tree = np.array(tree)
    active = np.ones((tree.shape[1], conditions), bool)
    return Structure(tree, active, np.array(COVARIANCES.index(form)), np.zeros(conditions, bool))


@pytest.mark.parametrize("missing", [0, 0.4])
def test_the_log_density_is_scipys(x64, missing):
    generator = np.random.default_rng(0)
    mixture, values = random_mixture(generator, 3, 4), generator.normal(size=(60, 4))
    values[generator.random(values.shape) < missing] = np.nan
    ours = jax.jit(log_joint)(from_gaussians(mixture), values, find_gaps(values))
    np.testing.assert_allclose(ours.T, naive_log_joint(mixture, values), rtol=1e-10)


def test_the_simulator_has_the_mixtures_moments(x64):
    mixture, genes = random_mixture(np.random.default_rng(1), 2, 3), 40_000
    draw = jax.jit(Values().sample, static_argnums=2)
    values, leaves = map(np.asarray, draw(jax.random.key(0), from_gaussians(mixture), genes))
    for leaf, (weight, mean, covariance) in enumerate(zip(*mixture, strict=True)):
        white = np.linalg.solve(np.linalg.cholesky(covariance), (values[leaves == leaf] - mean).T)
        count = white.shape[1]
        assert abs(count - genes * weight) < 4 * np.sqrt(genes * weight * (1 - weight))
        assert np.abs(white.mean(axis=1)).max() < 4 / np.sqrt(count)
        assert np.abs(np.cov(white) - np.eye(3)).max() < 4 * np.sqrt(2 / count)


@given(st.integers(0, 1000), st.integers(1, 4), st.integers(1, 7))
def test_the_two_forms_of_a_mixture_are_the_same(seed, leaves, conditions):
    mixture = random_mixture(np.random.default_rng(seed), leaves, conditions)
    np.testing.assert_allclose(
        to_gaussians(from_gaussians(mixture)).covariances, mixture.covariances
    )


@pytest.mark.parametrize(
    ("form", "count"), [("full", 111), ("tied", 48), ("scaled", 51), ("diagonal", 51)]
)
def test_one_level_counts_parameters_as_mclust_does(form, count):
    # nMclustParams for VVV, EEE, VEE and VVI, with d = 6 and G = 4.
    assert count_parameters(dense([range(4)], 6, form), design_one(1, 6)) == count


def test_two_levels_count_parameters_as_the_corrected_paper_does():
    structure = dense([[0, 0, 2, 2, 4, 5, 6, 7, 8], range(9)], 6, "full")
    assert count_parameters(structure, design_one(2, 3)) == (7 + 9) * 3 + 7 * 6 + 8 + 9 * (9 + 6)


@given(st.integers(0, 1000), st.sampled_from(COVARIANCES))
def test_the_count_of_parameters_is_that_of_the_programs_slots(seed, form):
    generator, design = np.random.default_rng(seed), design_one(3, 2)
    structure = dense([[0, 0, 0, 3], [0, 0, 2, 3], range(4)], 6, form)
    own = generator.random((4, 6)) < 0.6
    active = own[structure.tree[design.level].T, np.arange(6)]
    structure = structure._replace(active=active, pinned=generator.random(6) < 0.3)
    free = sum(part.max() + 1 for part in slots(structure, design))
    assert count_parameters(structure, design) == free + 3


def test_alignment_undoes_only_the_swaps_that_the_tree_allows():
    reference = random_mixture(np.random.default_rng(0), 4, 4)
    swaps = np.array([[0, 1, 2, 3], [1, 0, 2, 3], [3, 2, 0, 1], [0, 2, 1, 3]])
    draws = stack(take(reference, swap) for swap in swaps)
    orders = align(draws, reference, dense([[0, 0, 2, 2], range(4)], 4, "full"))
    restored = np.take_along_axis(swaps, orders, axis=1)
    assert restored.tolist() == [[0, 1, 2, 3]] * 3 + [[0, 2, 1, 3]]
