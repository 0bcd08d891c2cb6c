"""Proposals that take EM out of a local maximum, by splitting and merging components."""

import numpy as np

from omiczoo.inference.trees import take
from omiczoo.models.mixl.gaussians import Gaussians


def merge(gaussians: Gaussians, first: np.ndarray, second: np.ndarray) -> Gaussians:
    """For each pair of components, the one Gaussian with the pair's weight, mean and covariance."""
    weights, means, covariances = gaussians
    total = weights[first] + weights[second]
    share, gap = (weights[first] / total)[:, None], means[first] - means[second]
    between = (share * (1 - share) * gap)[:, :, None] * gap[:, None]
    within = covariances[second] + share[:, None] * (covariances[first] - covariances[second])
    return Gaussians(total, means[second] + share * gap, within + between)


def merge_costs(gaussians: Gaussians, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The log-likelihood per gene that merging each pair loses, if no gene changes cluster."""
    apart = _entropies(gaussians)
    return _entropies(merge(gaussians, first, second)) - apart[first] - apart[second]


def _entropies(gaussians: Gaussians) -> np.ndarray:
    """Each component's weight times its entropy, less a constant."""
    return gaussians.weights * np.linalg.slogdet(gaussians.covariances)[1] / 2


def resize(
    gaussians: Gaussians, size: int, count: int, generator: np.random.Generator
) -> list[Gaussians]:
    """Propose mixtures of `size` components from one that has one more, one fewer or as many.

    That takes a merge, a split, or both. Pairs that are cheap to merge are tried most often.
    """
    present = len(gaussians.weights)
    proposals = [gaussians] * count
    if present >= size:
        first, second = np.triu_indices(present, 1)
        merged = merge(gaussians, first, second)
        cheapest = np.argsort(merge_costs(gaussians, first, second))
        ranks = generator.geometric(2 / (present + 1), count) - 1
        ranks = np.arange(min(count, len(first))) if present > size else ranks % len(first)
        proposals = [
            _replace(gaussians, [first[pair], second[pair]], take(merged, [pair]))
            for pair in cheapest[ranks]
        ]
    return proposals if present > size else [_split(each, generator) for each in proposals]


def cross(one: Gaussians, other: Gaussians) -> Gaussians:
    """Pool two mixtures, and merge the cheapest pairs until their size is back (Fränti 2000).

    Components that both have merge first, so the child keeps the best of where they disagree.
    """
    pool = Gaussians(*map(np.concat, zip(one, other, strict=True)))
    pool.weights[:] /= 2
    alive = np.ones(len(pool.weights), bool)
    costs = np.full((len(alive), len(alive)), np.inf)
    pairs = np.triu_indices(len(alive), 1)
    costs[pairs], apart = merge_costs(pool, *pairs), _entropies(pool)
    for _ in other.weights:
        kept, lost = np.unravel_index(costs.argmin(), costs.shape)
        for part, merged in zip(pool, merge(pool, np.array([kept]), np.array([lost])), strict=True):
            part[kept] = merged[0]
        alive[lost], costs[lost], costs[:, lost], costs[:, kept] = False, np.inf, np.inf, np.inf
        others = np.flatnonzero(alive & (np.arange(len(alive)) != kept))
        apart[kept] = _entropies(take(pool, kept))
        joined = _entropies(merge(pool, np.full(len(others), kept), others))
        costs[kept, others] = joined - apart[kept] - apart[others]
    return take(pool, alive)


def _split(gaussians: Gaussians, generator: np.random.Generator) -> Gaussians:
    """Split a random component: side by side, or into a core and a halo."""
    chances = np.sqrt(gaussians.weights)
    source = generator.choice(len(chances), p=chances / chances.sum())
    weight, mean, covariance = (part[source] for part in gaussians)
    # One standard deviation, in a direction that leans towards the component's long axes.
    direction = generator.normal(size=len(mean))
    step = covariance @ direction / np.sqrt(direction @ covariance @ direction)
    apart, wider = (0.3, 0.4) if generator.random() < 0.25 else (0.8, 0.0)
    signs = np.array([1, -1])
    halves = Gaussians(
        np.full(2, weight / 2),
        mean + np.outer(apart * signs, step),
        (1 + wider * signs)[:, None, None] * (covariance - apart**2 * np.outer(step, step)),
    )
    return _replace(gaussians, [source], halves)


def _replace(gaussians: Gaussians, old: list[int], new: Gaussians) -> Gaussians:
    kept = [index for index in range(len(gaussians.weights)) if index not in old]
    return Gaussians(*(np.concat([a[kept], b]) for a, b in zip(gaussians, new, strict=True)))
