"""Single-level starts, made on the host from partitions of the genes."""

from itertools import cycle, islice

import numpy as np
from jaxtyping import Float, Int
from scipy.cluster.hierarchy import fcluster, linkage

from omiczoo.inference.kmeans import lloyd, nearest
from omiczoo.models.mixl.gaussians import Gaussians

_LLOYD_STEPS = 6  # EM does the rest, and settled partitions would be too alike


class Starts:
    """Makes starts from a sample of genes, by Ward's trees or by k-means.

    Each view whitens the genes by a share. With none, the directions of largest variance decide.
    With more, small contrasts between levels are seen too.
    """

    def __init__(
        self,
        sample: Float[np.ndarray, "genes conditions"],
        covariance: Float[np.ndarray, "conditions conditions"],
        whitening: tuple[float, ...] = (0, 0.5, 1),
    ) -> None:
        variances, axes = np.linalg.eigh(covariance)
        variances = np.maximum(variances, 1e-9 * variances.max())
        self._sample, self._covariance = sample, covariance
        self._views = [sample @ axes / variances ** (share / 2) for share in whitening]
        self._trees = [linkage(view, "ward") for view in self._views]
        self.views = len(self._views)

    def cut(self, view: int, size: int) -> Gaussians:
        return self._summarise(fcluster(self._trees[view], size, "maxclust") - 1, size)

    def scatter(self, count: int, size: int, generator: np.random.Generator) -> list[Gaussians]:
        """Starts from k-means alone, which depend on the generator as Ward's trees do not."""
        views = islice(cycle(self._views), count)
        return [self._summarise(_k_means(view, size, generator), size) for view in views]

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

    def spare() -> np.ndarray:
        return points[generator.integers(len(points), size=size)]

    return nearest(points, lloyd(points, centres, _LLOYD_STEPS, fewest=fewest, spare=spare).centres)
