"""Accelerated proximal gradient (FISTA; Beck and Teboulle 2009), on NumPy or JAX arrays.

To minimise f(x) + g(x), with f smooth and L an estimate of its curvature:

    x′ = prox(y − ∇f(y) / L, 1 / L)     t′ = (1 + √(1 + 4t²)) / 2
    y′ = x′ + (t − 1) / t′ · (x′ − x)

L follows the curvature seen along the way, and t restarts at 1 when the momentum points uphill
(O'Donoghue and Candès 2015). The caller owns the loop, and so the test of convergence.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

_RELAXATION = 0.98  # lets the step grow again after a stretch of high curvature


class Iterate(NamedTuple):
    point: Any  # y
    gradient: Any  # ∇f(y)
    anchor: Any  # x, the last proximal step
    momentum: Any  # t
    curvature: Any  # L


def init(point: Any, gradient_at: Callable[[Any], Any], curvature: Any) -> Iterate:
    one = point.__array_namespace__().ones_like(curvature)
    return Iterate(point, gradient_at(point), point, one, curvature)


def step(
    state: Iterate,
    gradient_at: Callable[[Any], Any],
    proximal_map: Callable[[Any, Any], Any],
    curvature_bound: float,
) -> Iterate:
    """`proximal_map` takes a point and the step's length."""
    xp, length = state.point.__array_namespace__(), 1 / state.curvature
    anchor = proximal_map(state.point - length * state.gradient, length)
    uphill = xp.sum((state.point - anchor) * (anchor - state.anchor)) > 0
    before = xp.where(uphill, 1, state.momentum)
    momentum = (1 + xp.sqrt(1 + 4 * before**2)) / 2
    point = anchor + (before - 1) / momentum * (anchor - state.anchor)
    gradient = gradient_at(point)
    seen = _curvature(point - state.point, gradient - state.gradient)
    # An estimate above the bound is rounding error.
    curvature = xp.clip(seen, _RELAXATION * state.curvature, curvature_bound)
    return Iterate(point, gradient, anchor, momentum, curvature)


def soft_threshold(values: Any, amount: Any) -> Any:
    """The proximal map of the ℓ1 norm."""
    return values - values.__array_namespace__().clip(values, -amount, amount)


def _curvature(move: Any, change: Any) -> Any:
    """Estimate the largest curvature among the coordinates that moved."""
    xp = move.__array_namespace__()
    along = xp.sum(move * change)
    return xp.sum(xp.where(move != 0, change, 0) ** 2) / xp.where(along > 0, along, xp.inf)
