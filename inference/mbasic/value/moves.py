"""Proposals that take EM out of a local maximum: split, birth, merge and death, and tying.

Each is ranked by the log-likelihood that it gains before any refitting. All clusters' proposals
of one kind are scored together, in one pass over the data.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import xlogy

from omiczoo.inference.kmeans import k_means
from omiczoo.inference.mbasic.squarem import FIRST_STEP_LIMIT
from omiczoo.inference.mbasic.value.e_step import Units
from omiczoo.inference.mbasic.value.kernel import State
from omiczoo.models.mbasic.value.density import Parameters

_TINY = 1e-200
_SOFTENING = 0.02
_BIRTHS = 8


class Move(NamedTuple):
    """Drop the clusters `removed`, and add new ones."""

    gain: float
    removed: tuple[int, ...]
    profiles: Float[np.ndarray, "added conditions states"]
    weights: Float[np.ndarray, " added"]


def soften(profiles: np.ndarray) -> np.ndarray:
    """Move probabilities off zero, which EM is slow to leave."""
    profiles = profiles / profiles.sum(axis=-1, keepdims=True)
    return (1 - _SOFTENING) * profiles + _SOFTENING / profiles.shape[-1]


def arrange(
    base: Parameters, profiles: np.ndarray, weights: np.ndarray, alone: np.ndarray, capacity: int
) -> State:
    """A state with these untied clusters, `capacity` for so many, and singleton weights `alone`."""
    spare, (conditions, states) = capacity - len(weights), profiles.shape[1:]
    profiles = np.concatenate([profiles, np.full((spare, conditions, states), 1 / states)])
    weights = np.concatenate([weights, np.zeros(spare), alone])
    parameters = base._replace(profiles=profiles, weights=weights / weights.sum())
    return State(
        parameters, np.tile(np.arange(conditions), (capacity, 1)), np.array(FIRST_STEP_LIMIT)
    )


def size(state: State) -> int:
    return int(np.count_nonzero(state.parameters.weights[: len(state.ties)]))


def apply(state: State, moves: Iterable[Move], capacity: int) -> State:
    parameters, moves = state.parameters, list(moves)
    kept = np.setdiff1d(np.arange(size(state)), [j for move in moves for j in move.removed])
    profiles = np.concatenate([parameters.profiles[kept], *(move.profiles for move in moves)])
    weights = np.concatenate([parameters.weights[kept], *(move.weights for move in moves)])
    # The singletons may have to take in a dead cluster's units, so none of their weights is tiny.
    alone = np.maximum(parameters.weights[len(state.ties) :], 1e-4)
    return arrange(parameters, profiles, np.maximum(weights, 1e-6), alone, capacity)


class Proposer:
    """Describes the units once, and proposes moves from `state`, whose clusters come first."""

    def __init__(self, state: State, describe_units: Callable[[Parameters], Units]) -> None:
        self._parameters, self._describe, self._size = state.parameters, describe_units, size(state)
        units = describe_units(state.parameters)
        self._log_likelihood = units.log_likelihood.astype(float)
        membership = np.exp(units.log_membership.astype(float))
        self._members, self._alone = membership[: self._size], membership[-1]
        self._points = np.ascontiguousarray(units.states.reshape(-1, len(self._alone)).T)
        self._profiles = state.parameters.profiles[: self._size].astype(float)
        self._weights = state.parameters.weights[: self._size].astype(float)
        # Row j is what remains of each unit's likelihood without cluster j.
        self._others = (1 - np.eye(self._size)) @ self._members + self._alone + _TINY

    def additions(self, generator: np.random.Generator) -> list[Move]:
        """Ways to gain one cluster, the most promising first."""
        return _ranked([*self._splits(), *self._births(generator)])

    def removals(self) -> list[Move]:
        """Ways to lose one cluster, the least harmful first."""
        return _ranked([*self._merges(), *self._deaths()]) if self._size > 1 else []

    def tied(self, tie: Int[np.ndarray, " conditions"]) -> tuple[np.ndarray, np.ndarray]:
        """Each cluster's profile averaged within the groups of `tie`, and what that gains."""
        same = tie[:, None] == tie
        profiles = (same / same.sum(axis=1, keepdims=True)) @ self._profiles
        return profiles, _log_sum(self._others + self._weights[:, None] * self._density(profiles))

    def _density(self, profiles: np.ndarray) -> Float[np.ndarray, "profiles units"]:
        """Each unit's density under each profile, relative to its likelihood now."""
        trial = self._parameters.profiles.copy()
        trial[: len(profiles)] = profiles
        weights = np.ones_like(self._parameters.weights)
        units = self._describe(self._parameters._replace(profiles=trial, weights=weights))
        change = units.log_likelihood - self._log_likelihood
        return np.exp(np.minimum(units.log_membership[: len(profiles)] + change, 300))

    def _mean_states(self, weights: np.ndarray) -> Float[np.ndarray, "profiles conditions states"]:
        sums = weights.astype(self._points.dtype) @ self._points
        return soften(sums.reshape(len(weights), *self._profiles.shape[1:]).astype(float) + 1e-6)

    def _splits(self) -> list[Move]:
        """Cut each cluster across the main axis of its units' states."""
        members, points = self._members.astype(self._points.dtype), self._points
        centres = members @ points / (members.sum(axis=1, keepdims=True) + 1e-6)
        side = np.zeros(members.shape, bool)
        for cluster, share in enumerate(members):
            near = np.flatnonzero(share > 0.01)
            residuals = points[near] - centres[cluster]
            axis = np.linalg.eigh((share[near] * residuals.T) @ residuals)[1][:, -1]
            side[cluster, near] = residuals @ axis > 0
        halves = np.stack([members * side, members * ~side])
        profiles = np.stack([self._mean_states(half) for half in halves])
        amounts = halves.sum(axis=-1) + 1e-6
        weights = self._weights * amounts / amounts.sum(axis=0)
        pairs = zip(weights, profiles, strict=True)
        gains = _log_sum(self._others + sum(w[:, None] * self._density(p) for w, p in pairs))
        return [Move(gain, (j,), profiles[:, j], weights[:, j]) for j, gain in enumerate(gains)]

    def _births(self, generator: np.random.Generator) -> list[Move]:
        """Make a cluster of like units among the singletons and those that fit worst."""
        poor = self._log_likelihood <= np.quantile(self._log_likelihood, 0.05)
        points = self._points[poor | (self._alone > 0.5)]
        centres, sizes = k_means(points, min(_BIRTHS, len(self._parameters.profiles)), generator)
        profiles = soften(centres.reshape(len(centres), *self._profiles.shape[1:]).astype(float))
        density = self._density(profiles)
        weights = (sizes[:, None] + 1) / (len(self._alone) + 2)
        for _ in range(3):
            weights = np.mean(weights * density / (1 - weights + weights * density + _TINY), 1)[
                :, None
            ]
        gains = _log_sum(1 - weights + weights * density)
        return [Move(gain, (), profiles[[j]], weights[j]) for j, gain in enumerate(gains)]

    def _merges(self) -> list[Move]:
        """Join each cluster to the one whose states it would blur least."""
        weights, counts = self._weights, self._weights[:, None, None] * self._profiles

        def entropy(counts: np.ndarray) -> np.ndarray:
            return -xlogy(counts, counts / counts.sum(axis=-1, keepdims=True)).sum(axis=(-2, -1))

        blur = entropy(counts[:, None] + counts) - entropy(counts)[:, None] - entropy(counts)
        np.fill_diagonal(blur, np.inf)
        partner = blur.argmin(axis=1)
        joint = weights + weights[partner]
        profiles = (counts + counts[partner]) / joint[:, None, None]
        outside = 1 - np.eye(self._size) - np.eye(self._size)[partner]
        rest = outside @ self._members + self._alone
        gains = _log_sum(rest + joint[:, None] * self._density(profiles))
        return [
            Move(gains[j], (j, other), profiles[[j]], joint[[j]])
            for j, other in enumerate(partner.tolist())
            if j < other or partner[other] != j
        ]

    def _deaths(self) -> list[Move]:
        """Hand each cluster's units, and its weight, to whichever groups fit them next best."""
        members = np.vstack([self._members, self._alone])
        inflow = (self._members / self._others) @ members.T
        growth = 1 + inflow / (members.sum(axis=1) + 1e-6)
        np.fill_diagonal(growth, 0)
        gains = _log_sum(growth @ members)
        return [
            Move(gain, (j,), self._profiles[:0], self._weights[:0]) for j, gain in enumerate(gains)
        ]


def exchanges(additions: Sequence[Move], removals: Sequence[Move], count: int) -> list[list[Move]]:
    """The best pairs that keep the number of clusters, using no move more than twice."""
    pairs = [
        (addition.gain + removal.gain, first, second)
        for first, addition in enumerate(additions[: 2 * count])
        for second, removal in enumerate(removals[: 2 * count])
        if not set(addition.removed) & set(removal.removed)
    ]
    chosen: list[tuple[int, int]] = []
    for _, first, second in sorted(pairs, reverse=True):
        if max(sum(a == first for a, _ in chosen), sum(b == second for _, b in chosen)) < 2:
            chosen.append((first, second))
    return [[additions[first], removals[second]] for first, second in chosen[:count]]


def _log_sum(relative: Float[np.ndarray, "moves units"]) -> Float[np.ndarray, " moves"]:
    return np.log(relative + _TINY).sum(axis=1)


def _ranked(moves: list[Move]) -> list[Move]:
    return sorted(moves, key=lambda move: -move.gain)
