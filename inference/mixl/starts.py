"""Single-level starts, made on the host: from partitions of genes, and by splitting and merging."""

import numpy as np
from jaxtyping import Float, Int
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.cluster.vq import vq

from omiczoo.inference.trees import take
from omiczoo.models.mixl.density import Gaussians

_LLOYD_STEPS = 6


class Starts:
    """Makes starts from a sample of genes: Ward's trees first, then k-means.

    Both run in turn on the genes as they are, which favours the directions of largest variance,
    and half whitened, which also lets small contrasts between levels be seen.
    """

    def __init__(
        self,
        sample: Float[np.ndarray, "genes conditions"],
        covariance: Float[np.ndarray, "conditions conditions"],
    ) -> None:
        variances, axes = np.linalg.eigh(covariance)
        variances = np.maximum(variances, 1e-9 * variances.max())
        self._sample, self._covariance = sample, covariance
        self._views = [sample @ axes / variances**power for power in (0, 0.25, 0.5)]
        self._trees = [linkage(view, "ward") for view in self._views]

    def make(self, index: int, size: int, generator: np.random.Generator) -> Gaussians:
        if index < len(self._trees):
            labels = fcluster(self._trees[index], size, "maxclust") - 1
        else:
            labels = _k_means(self._views[index % len(self._views)], size, generator)
        return self._summarise(labels, size)

    def _summarise(self, labels: Int[np.ndarray, " genes"], size: int) -> Gaussians:
        """Each part's Gaussian, drawn towards the average so that a tiny part can grow."""
        genes, conditions = self._sample.shape
        member = (labels == np.arange(size)[:, None]).astype(float)
        counts = member.sum(axis=1)
        means = member @ self._sample / np.maximum(counts, 1)[:, None]
        deviations = self._sample - means[labels]
        scatter = (member[:, None] * deviations.T) @ deviations
        pooled = (scatter.sum(axis=0) + self._covariance) / (genes + 1)
        prior = conditions + 2
        covariances = (scatter + prior * pooled) / (counts + prior)[:, None, None]
        return Gaussians((counts + 1) / (genes + size), means, covariances)


def _k_means(points: np.ndarray, size: int, generator: np.random.Generator) -> np.ndarray:
    """A few of Lloyd's steps, in which a centre that only outliers follow is moved elsewhere."""
    centres = points[generator.choice(len(points), size, replace=size > len(points))]
    fewest = min(points.shape[1] + 2, len(points) / (4 * size))
    for _ in range(_LLOYD_STEPS):
        member = vq(points, centres, check_finite=False)[0] == np.arange(size)[:, None]
        counts = member.sum(axis=1, keepdims=True)
        spare = points[generator.integers(len(points), size=size)]
        centres = np.where(counts >= fewest, member @ points / np.maximum(counts, 1), spare)
    return vq(points, centres, check_finite=False)[0]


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
    apart, merged = (
        part.weights * np.linalg.slogdet(part.covariances)[1] / 2
        for part in (gaussians, merge(gaussians, first, second))
    )
    return merged - apart[first] - apart[second]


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
