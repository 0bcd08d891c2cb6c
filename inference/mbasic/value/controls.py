"""How closely each sample's background follows its control, in the families of log(1 + y).

The paper makes the lowest state's mean proportional to log(1 + control), so a control of 0 puts it
at 0. Here the factor is 1 − ρ + ρ × (the relative control), with ρ from a regression.
"""

import numpy as np
from jaxtyping import Float

from omiczoo.inference.mbasic.observations import Observations
from omiczoo.models.mbasic.emission import Emission

_UNITS = 5000
_ITERATIONS = 30


def control_weights(
    emission: Emission, observations: Observations
) -> Float[np.ndarray, " samples"]:
    """Each sample's ρ, from 0 (the control is ignored) to 1 (the paper's model)."""
    cells = observations.subset(slice(None, None, -(-observations.units // _UNITS))).cells
    exposure = 1.0 if cells.exposure is None else cells.exposure
    values, controls = (array.astype(float) / exposure for array in cells[:2])
    pairs = zip(np.log1p(controls), np.log1p(values), strict=True)
    return np.array([_weight(x, y, emission.states) for x, y in pairs])


def _weight(x: np.ndarray, y: np.ndarray, states: int) -> float:
    present = ~np.isnan(x + y)
    x, y = x[present], y[present]
    if len(x) < 2 * states or not np.ptp(x):
        return 0.0
    intercept, slope = _regress(x, y, _background(x, y, states))
    return float(np.clip(slope * x.mean() / max(intercept + slope * x.mean(), 1e-12), 0, 1))


def _background(x: np.ndarray, y: np.ndarray, states: int) -> np.ndarray:
    """The responsibilities of the lowest state, in a normal mixture where it alone follows x."""
    rank = np.argsort(np.argsort(y, kind="stable"))
    shares = (rank * states // len(y) == np.arange(states)[:, None]) + 1e-9
    for _ in range(_ITERATIONS):
        sizes = shares.sum(axis=1, keepdims=True)
        residuals = y - shares @ y[:, None] / sizes
        intercept, slope = _regress(x, y, shares[0])
        residuals[0] = y - intercept - slope * x
        variance = (shares * residuals**2).sum(axis=1, keepdims=True) / sizes + y.var() / 100 + 1e-9
        joint = np.log(sizes) - (np.log(variance) + residuals**2 / variance) / 2
        shares = np.exp(joint - joint.max(axis=0))
        shares = shares / shares.sum(axis=0) + 1e-9
    return shares[0]


def _regress(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    x_mean, y_mean = (np.average(each, weights=weights) for each in (x, y))
    slope = weights @ ((x - x_mean) * (y - y_mean)) / (weights @ (x - x_mean) ** 2 + 1e-12)
    return y_mean - slope * x_mean, slope
