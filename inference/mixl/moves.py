"""Proposals that take EM out of a local maximum, by splitting and merging components."""

import numpy as np
from scipy.special import entr

from omiczoo.inference.kmeans import nearest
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


def merges(gaussians: Gaussians, count: int) -> list[Gaussians]:
    """The mixtures with one component fewer that lose the least likelihood."""
    first, second = np.triu_indices(len(gaussians.weights), 1)
    cheapest = np.argsort(merge_costs(gaussians, first, second))[:count]
    merged = merge(gaussians, first[cheapest], second[cheapest])
    return [
        _replace(gaussians, [first[pair], second[pair]], take(merged, [index]))
        for index, pair in enumerate(cheapest)
    ]


def splits(gaussians: Gaussians, sample: np.ndarray, count: int) -> list[Gaussians]:
    """Mixtures with one component more: those whose genes fall most clearly in two, cut there."""
    weights, means, covariances = gaussians
    pooled = np.tensordot(weights / weights.sum(), covariances, 1)
    root = np.linalg.inv(np.linalg.cholesky(pooled)).T
    labels = nearest(sample @ root, means @ root)
    parts = {at: sample[labels == at] for at in range(len(weights)) if np.sum(labels == at) > 3}
    halves = {at: _halve(genes @ root) for at, genes in parts.items()}
    proposals = []
    for at in sorted(halves, key=lambda at: -halves[at][0])[:count]:
        side, genes = halves[at][1], parts[at]
        shares = np.array([side.mean(), 1 - side.mean()])
        gap = genes[side].mean(axis=0) - genes[~side].mean(axis=0)
        centres = means[at] + np.outer([shares[1], -shares[0]], gap)
        new = Gaussians(weights[at] * shares, centres, covariances[[at, at]])
        proposals.append(_replace(gaussians, [at], new))
    return proposals


def _halve(points: np.ndarray) -> tuple[float, np.ndarray]:
    """The best cut across the longest axis, and about the log-likelihood that it gains."""
    deviations = points - points.mean(axis=0)
    # Directions alone, so that neither a few outliers nor a wide cluster's noise passes for a gap.
    signs = deviations / (np.linalg.norm(deviations, axis=1, keepdims=True) + 1e-12)
    order = np.argsort(signs @ np.linalg.eigh(signs.T @ signs)[1][:, -1], kind="stable")
    genes, axes = points.shape
    below = np.arange(1, genes)
    sums = np.cumsum(signs[order] - signs.mean(axis=0), axis=0)[:-1]
    explained = np.sum(sums**2, axis=1) / (below * (genes - below))
    share = below / genes
    gains = -axes / 2 * np.log1p(-0.999 * explained) - entr(share) - entr(1 - share)
    return genes * gains.max(), np.argsort(order) <= gains.argmax()


def _replace(gaussians: Gaussians, old: list[int], new: Gaussians) -> Gaussians:
    kept = [index for index in range(len(gaussians.weights)) if index not in old]
    return Gaussians(*(np.concat([a[kept], b]) for a, b in zip(gaussians, new, strict=True)))
