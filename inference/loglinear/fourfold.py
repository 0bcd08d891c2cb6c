"""Fit the log-linear model [AB][AS][BS] to many 2 × 2 × S tables at once, and test A:B.

The model gives every stratum one odds ratio ψ and keeps its margins, so its fit is a root in ψ
alone. Given the margins, the first cells' sum is tested by a double saddlepoint with a correction
for continuity (Skovgaard 1987; Davison 1988), which is close to the exact conditional test.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, xlogy
from jaxtyping import Array, Float

from omiczoo.inference.runtime import Run
from omiczoo.inference.trees import to_host

_LARGEST = 30.0  # log odds ratio
_HALVINGS = 45
_CELLS = 2**16  # strata in a call, on a CPU


class Fitted(NamedTuple):
    p: Float[Any, " table"]  # two-sided
    residual: Float[Any, "table stratum"]  # the first cell, less its fitted value
    variance: Float[Any, "table stratum"]  # of the first cell, in the fit


def fit_tables(tables: Float[np.ndarray, "table stratum 2 2"], run: Run) -> Fitted:
    """Tables are padded to a few shapes, each of which compiles once."""
    count, strata = tables.shape[:2]
    room = 2 ** max(strata - 1, 1).bit_length()
    size = max(run.plan.block(_CELLS, 512) // room, 1)
    size = min(size, 8 ** -(-max(count, 512).bit_length() // 3))
    padded = np.pad(
        tables, ((0, -count % size + size * (count == 0)), (0, room - strata), (0, 0), (0, 0))
    )
    parts = run.map(
        lambda part: to_host(_fit(part.astype(run.dtype))), padded.reshape(-1, size, room, 2, 2)
    )
    p, residual, variance = (np.concatenate(each)[:count] for each in zip(*parts, strict=True))
    return Fitted(p, residual[:, :strata], variance[:, :strata])


@jax.jit
def _fit(tables: Float[Array, "table stratum 2 2"]) -> Fitted:
    row, column, total = tables[..., 0, :].sum(-1), tables[..., 0].sum(-1), tables.sum((-2, -1))
    free = (row > 0) & (row < total) & (column > 0) & (column < total)
    row, column, total = (jnp.where(free, x, y) for x, y in ((row, 1), (column, 1), (total, 2)))

    def cells(log_ratio: Array) -> Float[Array, "4 table stratum"]:
        ratio = jnp.exp(log_ratio)[:, None]
        b = ratio * (row + column) + (total - row - column)
        root = jnp.sqrt((b - 2 * ratio * row) ** 2 + 4 * ratio * row * (total - row))
        first = jnp.where(
            b > 0, 2 * ratio * row * column / (b + root), (b - root) / (2 * ratio - 2)
        )
        return jnp.maximum(
            jnp.stack([first, row - first, column - first, total - row - column + first]), 1e-10
        )

    def summed(values: Array) -> Array:
        return jnp.where(free, values, 0).sum(axis=1)

    def solve(target: Array) -> Array:
        def halve(step: Array, at: Array) -> Array:
            return at + jnp.sign(target - summed(cells(at)[0])) * _LARGEST * 0.5 ** (step + 1)

        return jax.lax.fori_loop(0, _HALVINGS, halve, jnp.zeros_like(target))

    def variance(fitted: Array) -> Array:
        return 1 / jnp.sum(1 / fitted, axis=0)

    observed = summed(tables[..., 0, 0])
    null = cells(jnp.zeros_like(observed))
    excess = observed - summed(null[0])
    log_ratio = solve(observed - jnp.clip(excess, -0.5, 0.5))
    tilted = cells(log_ratio)
    w = jnp.sqrt(jnp.maximum(2 * summed(xlogy(tilted, tilted / null).sum(axis=0)), 0))
    volumes = summed(
        jnp.log(tilted / null).sum(axis=0) - jnp.log(variance(tilted) / variance(null))
    )
    log_u = (
        jnp.log(2 * jnp.sinh(jnp.abs(log_ratio) / 2))
        + (jnp.log(summed(variance(tilted))) + volumes) / 2
    )
    z = jnp.where(w > 0.1, w + (log_u - jnp.log(w)) / w, w)
    fitted = cells(solve(observed))
    residual = jnp.where(free, tables[..., 0, 0] - fitted[0], 0)
    return Fitted(jnp.minimum(2 * ndtr(-z), 1), residual, jnp.where(free, variance(fitted), 0))
