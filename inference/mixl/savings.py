"""Generous guesses at the BIC that sharing nodes and dropping coefficients would save a fit.

Both halve the likelihood that a simplification loses at once, since refitting wins some back.
"""

import numpy as np
from jaxtyping import Float, Int

from omiczoo.inference.mixl.moves import merge_costs
from omiczoo.inference.mixl.problem import Problem
from omiczoo.inference.mixl.state import State
from omiczoo.models.mixl.gaussians import Gaussians, to_gaussians


def join_costs(
    problem: Problem, state: State, level: int, *, siblings: bool = True
) -> tuple[Float[np.ndarray, " pairs"], Int[np.ndarray, " pairs"], Int[np.ndarray, " pairs"]]:
    """For each pair of a level's nodes, twice the log-likelihood that joining them loses."""
    tree, seen = state.structure.tree, np.sum(problem.design.level <= level)
    weights, means, covariances = to_gaussians(state.parameters)
    weights = np.bincount(tree[level], weights, len(weights))
    nodes = Gaussians(weights, means[:, :seen], covariances[:, :seen, :seen])
    allowed = np.all(tree[:level, :, None] == tree[:level, None], axis=0) | (not siblings)
    first, second = np.nonzero(np.triu(allowed & (np.outer(weights, weights) > 0), 1))
    return 2 * problem.genes * merge_costs(nodes, first, second), first, second


def join_price(problem: Problem, state: State, level: int) -> float:
    """The BIC that the parameters of one node of a level cost."""
    structure = state.structure
    tree = np.tile(np.arange(structure.leaves), (len(structure.tree), 1))
    joined = tree.copy()
    joined[level, -1] = 0
    counts = [problem.count_parameters(structure._replace(tree=t)) for t in (tree, joined)]
    return (counts[0] - counts[1]) * np.log(problem.genes)


def from_joins(problem: Problem, state: State) -> float:
    """Along a minimum spanning tree of each level's nodes, by Kruskal's algorithm."""
    saved = 0.0
    for level in range(problem.design.levels - 1):
        price, node = join_price(problem, state, level), np.arange(state.structure.leaves)
        pairs = join_costs(problem, state, level, siblings=False)
        for cost, first, second in sorted(zip(*pairs, strict=True)):
            if cost / 2 >= price:
                break
            if node[first] != node[second]:
                node[node == node[second]] = node[first]
                saved += price - cost / 2
    return saved


def from_zeros(problem: Problem, state: State) -> float:
    """By each coefficient's Wald statistic."""
    weights, means, covariances = to_gaussians(state.parameters)
    contrasts = np.linalg.inv(problem.design.matrix)
    estimates = (means + problem.units.centre / problem.units.scale) @ contrasts.T
    variances = np.sum(contrasts @ covariances * contrasts, axis=2)
    wald = problem.genes * weights[:, None] * estimates**2 / variances
    return np.sum(np.maximum(np.log(problem.genes) - wald / 2, 0) * state.structure.active)
