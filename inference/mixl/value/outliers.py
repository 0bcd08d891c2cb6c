"""Find the few genes that lie so far out that any Gaussian mixture would bend to reach them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from omiczoo.inference.mixl.standardise import fill_gaps

_GAP = 3  # how many times as far out as every other gene a wild one lies
_RIDGE = 0.01  # of the mean variance, so that no direction is infinitely narrow


class Envelope(NamedTuple):
    """An ellipsoid that holds every gene but the wild ones."""

    centre: Float[np.ndarray, " conditions"]
    covariance: Float[np.ndarray, "conditions conditions"]
    radius: float

    def distances(self, values: Float[np.ndarray, "genes conditions"]) -> np.ndarray:
        """Mahalanobis distances, over the conditions that each gene has."""
        filled = fill_gaps(values - self.centre, self.covariance)
        return np.linalg.norm(filled @ np.linalg.inv(np.linalg.cholesky(self.covariance)).T, axis=1)

    def excludes(self, values: Float[np.ndarray, "genes conditions"]) -> Bool[np.ndarray, " genes"]:
        return self.distances(values) > self.radius


def find_envelope(values: Float[np.ndarray, "genes conditions"]) -> Envelope | None:
    """None unless a gap parts the farthest genes, at most 1% or four, from all the rest."""
    most = min(max(len(values) // 100, 4), len(values) // 10)
    centre = np.nanmedian(values, axis=0)
    deviations = np.nan_to_num(values - centre)
    distances = np.abs(deviations).max(axis=1)
    for _ in range(2):  # the second pass also trims genes that are odd only in their shape
        inner = deviations[np.argsort(distances)[: len(values) - most]]
        covariance = inner.T @ inner / len(inner)
        if not covariance.any():
            return None
        covariance += _RIDGE * np.mean(np.diag(covariance)) * np.eye(len(centre))
        distances = Envelope(centre, covariance, np.inf).distances(values)
    farthest = np.sort(distances)[::-1][: most + 1]
    gaps = np.flatnonzero(farthest[:-1] > _GAP * farthest[1:])
    return Envelope(centre, covariance, _GAP * farthest[gaps[-1] + 1]) if len(gaps) else None
