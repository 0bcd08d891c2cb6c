"""From a fit in which every leaf stands alone to the paper's model: a tree, and then zeros."""

import numpy as np

from omiczoo.inference.mixl import savings
from omiczoo.inference.mixl.problem import Candidate, best_of
from omiczoo.inference.mixl.solver import Solver
from omiczoo.inference.mixl.state import State
from omiczoo.inference.mixl.subsets import select_level


def simplify(
    solver: Solver, leaders: list[Candidate], groupings: int, *, sparse: bool, prune: bool
) -> list[Candidate]:
    """Join nodes, a level at a time, until BIC stops falling. Returns every step's best fit."""
    if leaders[0].failed:
        return leaders[:1]
    width = solver.tuning.beam_width
    tally = {"starts": leaders[0].starts, "collapsed": leaders[0].collapsed}
    leaders = solver.distinct(solver.converge([fit.state for fit in leaders]))
    path = [leaders[0]._replace(**tally)]
    if path[0].failed:
        return path
    for level in range(solver.problem.design.levels - 1):
        while options := _joins(solver, leaders, level, prune)[:groupings]:
            joined = solver.distinct(solver.converge(solver.promising(options)[:width]))
            path.append(joined[0])
            if joined[0].bic >= leaders[0].bic:
                break
            leaders = joined
    # Zeros can tip a small cluster into collapse, and then the next best fit gets its turn.
    for leader in leaders if sparse else []:
        selected = _select(solver, leader)
        if not selected.failed:
            return path if selected is leader else [*path, selected]
    return path


def _joins(solver: Solver, leaders: list[Candidate], level: int, prune: bool) -> list[State]:
    """The ways to join two sibling nodes in one of the fits, the most promising first."""
    problem, options = solver.problem, []
    for fit in leaders:
        price = savings.join_price(problem, fit.state, level)
        for cost, first, second in zip(*savings.join_costs(problem, fit.state, level), strict=True):
            if cost < solver.tuning.hopeless_join * price or not prune:
                options.append((fit.bic + cost, first, second, fit.state))
    options.sort(key=lambda option: option[0])
    return [_join(state, level, int(a), int(b)) for _, a, b, state in options]


def _join(state: State, level: int, first: int, second: int) -> State:
    tree = state.structure.tree.copy()
    tree[level, tree[level] == second] = first
    return state._replace(structure=state.structure._replace(tree=tree))


def _select(solver: Solver, dense: Candidate) -> Candidate:
    """Select at each level and refit, and go round again until the zeros stay the same."""
    best = current = dense
    for _ in range(solver.tuning.most_selections):
        before = current
        for level in range(solver.problem.design.levels):
            state = select_level(solver.problem, current.state, level)
            if not np.array_equal(state.structure.active, current.state.structure.active):
                (current,) = solver.converge([state])
                if current.failed:
                    return current if best is dense else best
                best = best_of([best, current])
        if current is before:
            break
    return best
