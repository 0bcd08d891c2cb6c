"""Weighted least squares for every gene at once, and voom's weights for counts."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Values = Float[np.ndarray, "genes samples"]
Basis = Float[np.ndarray, "samples columns"]  # orthonormal

_ROUNDING = 1e-12
_BLOCK_VALUES = 2**21  # in the genes' information matrices at one time


class Fitted(NamedTuple):
    coefficients: Float[np.ndarray, "genes columns"]
    squares: Float[np.ndarray, " genes"]  # of the weighted residuals
    degrees: Float[np.ndarray, " genes"]  # their degrees of freedom


def span(columns: np.ndarray) -> Basis:
    """For columns whose lengths are about 1."""
    axes, lengths, _ = np.linalg.svd(columns, full_matrices=False)
    return axes[:, lengths > 1e-7]


def least_squares(values: Values, basis: Basis, weights: Values | None = None) -> Fitted:
    """NaN is a missing value. What a gene's values cannot tell is left at 0."""
    gapped = np.isnan(values).any(axis=1)
    known = np.nan_to_num(values) if gapped.any() else values
    coefficients, total = known @ basis, np.einsum("gs,gs->g", known, known)
    squares = total - np.einsum("gc,gc->g", coefficients, coefficients)
    degrees, size = np.full(len(values), float(len(basis) - basis.shape[1])), basis.shape[1]
    step = max(_BLOCK_VALUES // max(size**2, len(basis)), 1)
    for lacking in (True, False)[: 1 if weights is None else 2]:
        genes = np.flatnonzero(gapped == lacking)
        for first in range(0, len(genes), step):
            rows = genes[first : first + step]
            seen = ~np.isnan(values[rows])
            weight = np.where(seen, 1.0 if weights is None else weights[rows], 0)
            information = _information(basis, weight)
            if lacking:
                patterns, pattern = np.unique(seen, axis=0, return_inverse=True)
                told, axes = np.linalg.eigh(basis.T * patterns[:, None] @ basis)
                untold = told < 1e-9
                information += (axes * untold[:, None] @ axes.mT)[pattern]
                degrees[rows] = seen.sum(axis=1) - (~untold).sum(axis=1)[pattern]
            right = (weight * known[rows]) @ basis
            coefficients[rows] = np.linalg.solve(information, right[..., None])[..., 0]
            squares[rows] = np.sum(
                weight * (known[rows] - coefficients[rows] @ basis.T) ** 2, axis=1
            )
            total[rows] = np.sum(weight * known[rows] ** 2, axis=1)
    return Fitted(coefficients, np.where(squares < _ROUNDING * total, 0, squares), degrees)


def contrast_variances(basis: Basis, weights: Values, contrasts: np.ndarray) -> np.ndarray:
    """Genes by contrasts, each a row of multiples of the coefficients, for an error variance of 1.

    What a gene's values cannot tell gets a variance of about 1e10.
    """
    ridge, step = 1e-10 * np.eye(basis.shape[1]), max(_BLOCK_VALUES // basis.size, 1)
    blocks = (_information(basis, weights[at : at + step]) for at in range(0, len(weights), step))
    return np.vstack(
        [np.sum(contrasts @ np.linalg.inv(each + ridge) * contrasts, axis=2) for each in blocks]
    )


def _information(basis: Basis, weights: Values) -> Float[np.ndarray, "genes columns columns"]:
    products = basis[:, :, None] * basis[:, None]
    return np.tensordot(weights, products, 1)


def from_own_value(values: Values) -> Values:
    """Measured from one of its own values, a constant gene is exactly zero."""
    return values - np.fmax.reduce(values, axis=1, keepdims=True)


def voom_weights(log_cpm: Values, library_sizes: np.ndarray, basis: Basis) -> Values:
    """Each value's precision, by the trend of variance with the fitted count (Law et al. 2014)."""
    offset, top = np.log2((library_sizes + 1) / 1e6), np.fmax.reduce(log_cpm, axis=1, keepdims=True)
    coefficients, squares, degrees = least_squares(log_cpm - top, basis)
    usable = (degrees > 0) & (squares > 0)
    if usable.sum() < 20:  # too few to draw a trend through
        return np.ones_like(log_cpm)
    level = np.nanmean(log_cpm[usable], axis=1) + offset.mean()
    grid, trend = lowess(level, (squares[usable] / degrees[usable]) ** 0.25)
    return np.interp(coefficients @ basis.T + top + offset, grid, trend) ** -4.0


def lowess(x: np.ndarray, y: np.ndarray, share: float = 0.5) -> tuple[np.ndarray, np.ndarray]:
    """Cleveland's (1979) robust local lines through a positive y, on an even grid."""
    order = np.argsort(x, kind="stable")[:: 1 + len(x) // 10_000]
    x, y, grid = x[order], y[order], np.linspace(x.min(), x.max(), 60)
    offsets = x - grid[:, None]
    reach = np.quantile(np.abs(offsets), share, axis=1, keepdims=True) + 1e-9
    near, robust = np.maximum(1 - np.abs(offsets / reach) ** 3, 0) ** 3 + 1e-12, np.ones(len(x))
    for _ in range(4):
        weights = near * robust
        weights /= weights.sum(axis=1, keepdims=True)
        centre = np.sum(weights * offsets, axis=1)
        moved = offsets - centre[:, None]
        slope = (weights * moved) @ y / (np.sum(weights * moved**2, axis=1) + 1e-9)
        trend = np.maximum(weights @ y - slope * centre, y.min())
        residuals = np.abs(y - np.interp(x, grid, trend))
        robust = np.maximum(1 - (residuals / (6 * np.median(residuals) + 1e-12)) ** 2, 1e-6) ** 2
    return grid, trend
