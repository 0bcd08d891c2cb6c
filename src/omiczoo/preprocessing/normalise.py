"""Put samples on a common scale. Arrays are genes by samples, and NaN is a missing value."""

import numpy as np
import pandas as pd


def log_cpm(counts: np.ndarray, library_sizes: np.ndarray) -> np.ndarray:
    """Log2 counts per million, offset from zero as in voom (Law et al. 2014)."""
    return np.log2((counts + 0.5) / (library_sizes + 1) * 1e6)


def expressed(
    counts: np.ndarray, library_sizes: np.ndarray, least: float, among: int
) -> np.ndarray:
    """Which genes reach `least` reads, at the median library size, in `among` samples."""
    return (counts * np.median(library_sizes) >= least * library_sizes).sum(axis=1) >= among


def quantile_normalise(values: np.ndarray) -> np.ndarray:
    """Give every sample the samples' mean distribution. Tied values share their mean rank."""
    grid = np.linspace(0, 1, len(values))
    seen = ~np.isnan(values)
    samples = np.flatnonzero(seen.sum(axis=0) > 1)
    target = np.zeros(len(values))
    for sample in samples:
        ordered = np.sort(values[seen[:, sample], sample])
        target += np.interp(grid, np.linspace(0, 1, len(ordered)), ordered) / len(samples)
    result = values.copy()
    for sample in samples:
        ranks = pd.Series(values[seen[:, sample], sample]).rank().to_numpy()
        result[seen[:, sample], sample] = np.interp((ranks - 1) / (len(ranks) - 1), grid, target)
    return result
