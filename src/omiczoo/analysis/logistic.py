"""ℓ1-penalised logistic regression with an unpenalised intercept, tuned by cross-validation.

The folds share one design, so they are solved together: a step is two matrix products.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from omiczoo.inference import proximal

_PENALTIES = np.geomspace(1, 0.01, 40)  # as shares of the smallest that selects nothing
_PATIENCE = 5  # penalties tried past the best one
_TOLERANCE = 1e-6
_MOST_STEPS = 20_000


class Choice(NamedTuple):
    penalty: float
    coefficients: np.ndarray  # of the standardised features
    held_out: np.ndarray  # each row's log-odds from the fit that did not see it
    converged: bool


def cross_validate(
    features: np.ndarray, outcome: np.ndarray, fold: np.ndarray, *, one_se: bool
) -> Choice:
    """Minimise the mean log loss plus λ‖β‖₁, at the λ with the least held-out loss.

    With `one_se`, take the largest λ whose loss is within a standard error of that.
    """
    spread = np.where(np.ptp(features, axis=0) > 0, features.std(axis=0), np.inf)
    design = np.column_stack([np.ones(len(outcome)), (features - features.mean(axis=0)) / spread])
    # A column of row weights for each fold's training set, and a last one for all the rows.
    weights = (fold[:, None] != np.arange(fold.max() + 2)).astype(float)
    weights /= weights.sum(axis=0)
    largest = np.abs(design.T @ (outcome - outcome.mean())).max() / len(outcome)
    solution = np.zeros((design.shape[1], weights.shape[1]))
    path: list[Choice] = []
    losses: list[np.ndarray] = []
    for penalty in largest * (1 + 1e-3) * _PENALTIES:
        solution, converged = solve(design, outcome, weights, penalty, solution)
        held_out = (design @ solution)[np.arange(len(fold)), fold]
        loss = np.logaddexp(0, held_out) - outcome * held_out
        losses.append(np.bincount(fold, loss) / np.bincount(fold))
        path.append(Choice(penalty, solution[1:, -1], held_out, converged))
        if len(path) > np.mean(losses, axis=1).argmin() + _PATIENCE:
            break
    means = np.mean(losses, axis=1)
    error = losses[means.argmin()].std(ddof=1) / np.sqrt(fold.max() + 1)
    chosen = path[np.argmax(means <= means.min() + one_se * error)]
    return chosen._replace(converged=all(point.converged for point in path))


def solve(
    design: np.ndarray, outcome: np.ndarray, weights: np.ndarray, penalty: float, start: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Fit once for each column of `weights`. The design's first column is the intercept.

    Only features that have broken the optimality conditions are worked on, which are few.
    """
    solution = start.copy()
    active = np.count_nonzero(solution, axis=1) > 0
    active[0] = True
    while True:
        solution[active], converged = _descend(
            design[:, active], outcome, weights, penalty, solution[active]
        )
        gradient = _gradient(design, outcome, weights, solution)
        entering = ~active & (np.abs(gradient) > penalty).any(axis=1)
        if not entering.any():
            return solution, converged
        active |= entering


def _descend(
    design: np.ndarray, outcome: np.ndarray, weights: np.ndarray, penalty: float, start: np.ndarray
) -> tuple[np.ndarray, bool]:
    bound = weights.max() * np.linalg.eigvalsh(design.T @ design)[-1] / 4
    penalties = np.where(np.arange(len(start)) > 0, penalty, 0)[:, None]
    gradient_at = partial(_gradient, design, outcome, weights)

    def shrink(point: np.ndarray, length: float) -> np.ndarray:
        return proximal.soft_threshold(point, length * penalties)

    state = proximal.init(start, gradient_at, bound)
    for _ in range(_MOST_STEPS):
        before, state = state, proximal.step(state, gradient_at, shrink, bound)
        if np.abs(state.anchor - before.point).max() * before.curvature < _TOLERANCE:
            return state.anchor, True
    return state.anchor, False


def _gradient(
    design: np.ndarray, outcome: np.ndarray, weights: np.ndarray, solution: np.ndarray
) -> np.ndarray:
    return design.T @ (weights * (expit(design @ solution) - outcome[:, None]))
