"""A test of conditional independence that keeps its level in sparse tables.

Each stratum's table is cut into 2 × 2 tables whose G² add up to its own (Lancaster 1949). Under
independence each is hypergeometric, given its margins and the ones before it. So the cumulant
generating function of a sum over them is known, and a saddlepoint approximation (Lugannani and
Rice 1980) gives the sum's tail. Two sums are tried, and the smaller p-value is doubled:

    G², which sees any dependence, even one whose sign differs between strata
    the excess count of each 2 × 2 position, pooled over the strata (Mantel and Haenszel 1959)
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import chdtrc, log_ndtr, ndtr, xlog1py

from omiczoo.models.loglinear.rows import MISSING, Rows

_NORMAL = 8.0  # the variance past which a count is taken as normal
_SUPPORT = 48  # values of a count with a smaller variance; the rest have a chance under 10⁻¹⁰
_NEWTON_STEPS = 40


class Association(NamedTuple):
    p: float
    strength: float  # √(G² in excess of its expectation / n): about a partial correlation
    log_odds_ratio: float  # Mantel–Haenszel, for two binary factors
    varies: bool  # whether the dependence lies mostly in how the strata's odds ratios differ
    interval: tuple[float, float] = (np.nan, np.nan)  # 95%, of the log odds ratio


class _Fourfold(NamedTuple):
    """2 × 2 tables, each turned so that its first row and first column are the smaller."""

    corner: np.ndarray  # the count in the first cell
    row: np.ndarray
    column: np.ndarray
    total: np.ndarray
    sign: np.ndarray  # −1 where turning reversed the odds ratio
    position: np.ndarray  # within its stratum's table

    @property
    def mean(self) -> np.ndarray:
        return self.row * self.column / self.total

    @property
    def variance(self) -> np.ndarray:
        return (
            self.mean * (1 - self.row / self.total) * (self.total - self.column) / (self.total - 1)
        )

    def take(self, kept: np.ndarray | tuple) -> "_Fourfold":
        return _Fourfold(*(part[kept] for part in self))

    def deviance(self, count: np.ndarray) -> np.ndarray:
        """G², had the first cell held `count`."""
        mean, excess = self.mean, count - self.mean
        last = self.total - self.row - self.column + mean
        cells = (mean, 1), (self.row - mean, -1), (self.column - mean, -1), (last, 1)
        deviance = np.zeros_like(excess)
        for expected, sign in cells:
            ratio = np.maximum(sign * excess / expected, 1e-15 - 1)
            deviance += 2 * xlog1py(np.maximum(expected + sign * excess, 0), ratio)
        return deviance

    def log_probabilities(self) -> Float[np.ndarray, "table count"]:
        """The hypergeometric law, by its recurrence, which is exact for totals of any size."""
        k, (_, row, column, total, *_) = np.arange(_SUPPORT - 1), self.take(np.s_[:, None])
        ratios = np.maximum(row - k, 0) * np.maximum(column - k, 0)
        with np.errstate(divide="ignore"):
            logs = np.cumsum(np.log(ratios / ((k + 1) * (total - row - column + k + 1))), axis=1)
        logs = np.column_stack([np.zeros(len(logs)), logs])
        return logs - _tilt(logs, logs[:, :1], 0.0)[0][:, None]


def cross_tabulate(
    rows: Rows, first: int, second: int, given: Sequence[int]
) -> Float[np.ndarray, "stratum first second"]:
    """Count the rows in which all these factors are known."""
    stratum, size = rows.strata(given)
    shape = size, rows.levels[first], rows.levels[second]
    known = (rows.codes[[first, second, *given]] != MISSING).all(axis=0)
    cell = (stratum * shape[1] + rows.codes[first]) * shape[2] + rows.codes[second]
    return np.bincount(cell[known], rows.counts[known], np.prod(shape)).reshape(shape)


def association(table: Float[np.ndarray, "stratum first second"]) -> Association:
    tables = _partition(table)
    if not len(tables.corner):
        return Association(1.0, 0.0, np.nan, False)
    normal = tables.variance > _NORMAL
    large, small = tables.take(normal), tables.take(~normal)
    logs = small.log_probabilities()
    p, expected = _deviance_test(large, small, logs)
    pooled = p
    if len(np.unique(tables.position)) < len(tables.position):
        pooled = _pooled_test(large, small, logs)
        p = min(1.0, 2 * p, 2 * pooled)
    strength = np.sqrt(max(tables.deviance(tables.corner).sum() - expected, 0) / table.sum())
    if table.shape[1:] != (2, 2):
        return Association(p, strength, np.nan, False)
    return Association(
        p,
        strength,
        float(log_odds_ratio(table)),
        pooled > max(0.05, 10 * p),
        odds_ratio_interval(table),
    )


def rough_excess(table: Float[np.ndarray, "stratum first second"]) -> float:
    """G² less its degrees of freedom: a quick way to rank tables of the same two factors."""
    tables = _partition(table)
    return float(tables.deviance(tables.corner).sum() - len(tables.corner))


def _partition(table: np.ndarray) -> _Fourfold:
    """Each cell against the later rows and columns. Rare levels come first, and so stand alone."""
    table = table[:, np.argsort(table.sum(axis=(0, 2)), kind="stable")]
    table = table[:, :, np.argsort(table.sum(axis=(0, 1)), kind="stable")]
    row = table[:, :, ::-1].cumsum(axis=2)[:, :, ::-1]
    column, total = (part[:, ::-1].cumsum(axis=1)[:, ::-1] for part in (table, row))
    varies = (row > 0) & (row < total) & (column > 0) & (column < total)
    count, row, column, total = (part[varies] for part in (table, row, column, total))
    turn_rows, turn_columns = 2 * row > total, 2 * column > total
    count, row = np.where(turn_rows, [column - count, total - row], [count, row])
    count, column = np.where(turn_columns, [row - count, total - column], [count, column])
    sign = np.where(turn_rows == turn_columns, 1, -1)
    return _Fourfold(count, row, column, total, sign, np.flatnonzero(varies) % table[0].size)


def _deviance_test(large: _Fourfold, small: _Fourfold, logs: np.ndarray) -> tuple[float, float]:
    """The p-value of G², and its expectation."""
    freedom = len(large.corner)
    rarity = (large.total**2 / (m * (large.total - m)) - 1 for m in (large.row, large.column))
    williams = 1 + np.multiply(*rarity) / (6 * large.total)
    observed = np.sum(large.deviance(large.corner) / williams)
    if not len(logs):
        return float(chdtrc(freedom, max(observed, 0))), freedom
    values = small.take(np.s_[:, None]).deviance(np.arange(_SUPPORT))
    values = np.where(np.isfinite(logs), values, 0)
    observed += values[
        np.arange(len(logs)), np.minimum(small.corner, _SUPPORT - 1).astype(int)
    ].sum()
    expected = freedom + np.sum(np.exp(logs) * values)
    if len(logs) == 1 and not freedom:
        return min(1.0, np.exp(logs)[values >= observed - 1e-9].sum()), expected

    def cumulants(t: float) -> tuple[float, float, float]:
        k0, k1, k2 = (part.sum() for part in _tilt(logs, values, t))
        if not freedom:
            return k0, k1, k2
        scale = 1 / (1 - 2 * t)
        return k0 + freedom * np.log(scale) / 2, k1 + freedom * scale, k2 + 2 * freedom * scale**2

    _, mean, variance = cumulants(0)
    if observed < mean + np.sqrt(variance) / 2 + 1e-9:  # no evidence, so precision is idle
        return float(ndtr((mean + 1e-9 - observed) / np.sqrt(variance + 1e-20))), expected
    # Newton's method for K′(t) = G², which falls back on bisection.
    low, high, t = 0.0, 0.5 if freedom else 20.0, 0.25
    for _ in range(_NEWTON_STEPS):
        k0, k1, k2 = cumulants(t)
        w, u = np.sqrt(max(2 * (t * observed - k0), 1e-12)), t * np.sqrt(k2) + 1e-12
        if abs(k1 - observed) < 1e-3 * np.sqrt(k2) + 1e-9 or w > 40:
            break
        low, high = (t, high) if k1 < observed else (low, t)
        t += (observed - k1) / (k2 + 1e-300)
        t = t if low < t < high else (low + high) / 2
    # Chernoff's bound always holds, and is exact where G² is as large as it can be.
    return float(np.exp(min(log_ndtr(-w - np.log(u / w) / w), -(w**2) / 2))), expected


def _pooled_test(large: _Fourfold, small: _Fourfold, logs: np.ndarray) -> float:
    """The likelihood ratio for a common odds ratio at each position, corrected for continuity."""
    positions = np.union1d(large.position, small.position)

    def pool(tables: _Fourfold, values: np.ndarray) -> np.ndarray:
        return np.bincount(np.searchsorted(positions, tables.position), values, len(positions))

    values = small.sign[:, None] * (np.arange(_SUPPORT) - small.mean[:, None])
    excess = pool(large, large.sign * (large.corner - large.mean))
    excess = excess + pool(
        small, small.sign * (np.minimum(small.corner, _SUPPORT - 1) - small.mean)
    )
    excess -= np.clip(excess, -0.5, 0.5)
    variance, at = pool(large, large.variance), np.searchsorted(positions, small.position)
    t, best = np.zeros(len(positions)), np.zeros(len(positions))
    for _ in range(_NEWTON_STEPS):
        k0, k1, k2 = (pool(small, part) for part in _tilt(logs, values, t[at, None]))
        best = np.maximum(best, t * excess - k0 - variance * t**2 / 2)
        gap, curvature = excess - k1 - variance * t, k2 + variance + 1e-12
        if np.max(gap**2 / curvature) < 1e-3 or best.sum() > 800:
            break
        t += np.clip(gap / curvature, -1, 1)
    return float(chdtrc(len(positions), 2 * best.sum()))


def _tilt(logs: np.ndarray, values: np.ndarray, t: float | np.ndarray) -> tuple[np.ndarray, ...]:
    """Each row's cumulant generating function at `t`, and its first two derivatives."""
    tilted = logs + t * values
    top = tilted.max(axis=1, keepdims=True)
    weights = np.exp(tilted - top)
    total = weights.sum(axis=1)
    mean = (weights * values).sum(axis=1) / total
    variance = (weights * (values - mean[:, None]) ** 2).sum(axis=1) / total
    return top[:, 0] + np.log(total), mean, variance


def log_odds_ratio(table: Float[np.ndarray, "... stratum 2 2"]) -> Any:
    """Infinite if one of the four combinations never occurs where it could."""
    totals = np.maximum(table.sum(axis=(-2, -1)), 1)
    same, crossed = table[..., 0, 0] * table[..., 1, 1], table[..., 0, 1] * table[..., 1, 0]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(np.sum(same / totals, axis=-1)) - np.log(np.sum(crossed / totals, axis=-1))


def odds_ratio_interval(table: Float[np.ndarray, "... stratum 2 2"]) -> tuple[Any, Any]:
    """Sato's (1990) 95% limits of the log, one of which stays finite if the estimate is not."""
    totals = np.maximum(table.sum(axis=(-2, -1)), 1)
    a, b, c, d = (table[..., row, column] for row in (0, 1) for column in (0, 1))
    same, crossed = np.sum(a * d / totals, axis=-1), np.sum(b * c / totals, axis=-1)
    spread = 1.96**2 * np.sum(((a + d + 1) * b * c + (b + c + 1) * a * d) / totals**2, axis=-1)
    far = 2 * same * crossed + spread + np.sqrt((4 * same * crossed + spread) * spread)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(2 * same**2 / far), np.log(far / (2 * crossed**2))
