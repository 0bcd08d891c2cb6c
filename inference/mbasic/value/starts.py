"""Where EM starts: rough states from each sample's quantiles."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from omiczoo.inference.mbasic.observations import Observations
from omiczoo.models.mbasic.emission import Emission
from omiczoo.models.mbasic.families import SUPPORTS
from omiczoo.models.mbasic.value.density import Parameters

_QUANTILES = 512
_LLOYD_STEPS = 16


class EmissionStart(NamedTuple):
    theta: Float[np.ndarray, "parameters samples components"]
    shares: Float[np.ndarray, "samples components"]
    limits: Float[np.ndarray, "2 parameters samples components"]

    @property
    def parameters(self) -> Parameters:
        """The start, with no clusters yet."""
        return Parameters(self.theta, self.shares, np.zeros((0, 0, 0)), np.zeros(0))


def start_emission(emission: Emission, observations: Observations) -> EmissionStart:
    """Cut each sample's values into one slice for each component, and match their moments."""
    family, samples = emission.family, len(observations.design.condition)
    shape = samples, len(emission.state_of)
    shares = np.broadcast_to(1 / np.array(emission.components)[emission.state_of], shape)
    if not family.parameters:
        return EmissionStart(np.zeros((0, *shape)), shares, np.zeros((2, 0, *shape)))
    slices = [_slice_sample(emission, observations, sample) for sample in range(samples)]
    mean, variance, least_scale = np.stack(slices, axis=1)
    narrower = family.limits(least_scale, emission.shift)
    ranges = [narrower.get(name, SUPPORTS[kind].limits) for name, kind in family.parameters.items()]
    limits = np.array([[np.broadcast_to(ends[side], shape) for ends in ranges] for side in (0, 1)])
    if emission.minimum:
        mean = np.maximum(mean, 1.5 * emission.shift)
    guess = family.from_moments(mean, variance)
    theta = family.unconstrain(np.clip(guess, *limits))
    theta[0] = np.maximum.accumulate(theta[0], axis=-1)
    return EmissionStart(theta, shares, np.stack([family.unconstrain(side) for side in limits]))


def _slice_sample(emission: Emission, observations: Observations, sample: int) -> np.ndarray:
    """The mean, the variance and the least credible scale of each slice."""
    value = observations.cells.value[sample].astype(float)
    whole = np.array_equal(value, np.round(value), equal_nan=True)
    if (exposure := observations.cells.exposure) is not None:
        value = value / exposure[sample % len(exposure)]
    if (ceiling := observations.design.ceiling) is not None:
        value = np.minimum(value, ceiling[sample])
    if emission.covariate == "totals":
        # Shrunk towards a half, since a share of one or two reads would be 0 or 1.
        total = observations.cells.covariate[sample]
        value = np.where(total > 0, (value + 1) / (total + 2), np.nan)
    value = value[~np.isnan(value)] if not np.isnan(value).all() else np.array([0.5])
    level = np.quantile(value, (np.arange(_QUANTILES) + 0.5) / _QUANTILES, method="inverted_cdf")
    level = np.log1p(level) if emission.family.logged else level
    compressed = level if emission.family.logged else np.arcsinh(level)
    parts = np.split(level, _cuts(compressed, len(emission.state_of)))
    spread = level.std() if np.ptp(level) else 1e-3
    # A state that shrinks onto one count has unbounded density, so none may be narrower than
    # the rounding of its smallest counts.
    smallest = np.array([part[0] for part in parts])
    rounding = np.log1p(np.exp(-np.abs(smallest))) / np.sqrt(12) if whole else 0 * smallest
    # Cutting narrows the slices, and can leave two with the same mean.
    mean = np.array([part.mean() for part in parts]) + 1e-3 * spread * np.arange(len(parts))
    variance = np.array([part.var() for part in parts]) + (spread / len(parts) / 2) ** 2
    return np.stack([mean, variance, np.maximum(rounding, spread / 100)])


def _cuts(ordered: np.ndarray, parts: int) -> Int[np.ndarray, " parts-1"]:
    """One-dimensional k-means, which stops short of emptying a part."""
    cuts = np.arange(1, parts) * len(ordered) // parts
    for _ in range(_LLOYD_STEPS):
        centres = np.array([part.mean() for part in np.split(ordered, cuts)])
        moved = np.searchsorted(ordered, (centres[1:] + centres[:-1]) / 2, side="right")
        if np.diff([0, *moved, len(ordered)]).min() < 1:
            break
        cuts = moved
    return cuts
