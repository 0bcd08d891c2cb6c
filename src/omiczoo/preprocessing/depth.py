"""Each sample's library size, with its composition allowed for. Every command decides it here."""

import re
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from omiczoo.io.data import Matrix
from omiczoo.validation.arguments import check_choice
from omiczoo.validation.errors import InputError, listing

Counts = Float[np.ndarray, "rows samples"]

METHODS = {"tmm": "TMM", "ratios": "the median of ratios", "total": "totals", "none": "nothing"}
SPIKE_INS = "spike-ins"
_FEWEST_ROWS = 10  # with fewer, a trimmed mean or a median is one row's noise
_MOST_ROWS = 100_000  # more would move no factor by a thousandth


@dataclass(frozen=True, kw_only=True)
class Normalisation:
    """The settings that `screen` and the models share. `screen` documents them."""

    normalise: str = "tmm"
    size_factors: str | None = None
    spike_ins: str | None = None

    def _check_normalisation(self) -> None:
        check_choice("normalise", self.normalise, METHODS)
        for name in ("size_factors", "spike_ins"):
            if (value := getattr(self, name)) is not None and not (
                isinstance(value, str) and value
            ):
                raise InputError(f"{name} must be text, not {value!r}.")
        if sum([self.normalise != "tmm", bool(self.size_factors), bool(self.spike_ins)]) > 1:
            raise InputError("normalise, size_factors and spike_ins each set the depths. Give one.")

    @property
    def _depths_chosen(self) -> bool:
        return bool(self.normalise != "tmm" or self.size_factors or self.spike_ins)

    def _with_library_sizes(self, matrix: Matrix) -> Matrix:
        """The sizes' `name` says where they came from. Spike-ins leave the matrix."""
        if self.spike_ins:
            matrix, sizes = _from_spike_ins(matrix, self.spike_ins)
        elif self.size_factors:
            sizes = _from_sheet(matrix, self.size_factors)
        elif matrix.library_sizes is not None and self.normalise == "tmm":
            sizes = matrix.library_sizes.rename(matrix.library_sizes.name or "the given sizes")
        else:
            return replace(matrix, library_sizes=library_sizes(matrix.values, self.normalise))
        totals = matrix.values.sum()
        # Factors about 1 are put on the scale of reads, on which the offset of log CPM is meant.
        ratio = np.exp(np.log(totals[totals > 0] / sizes).mean())
        return replace(matrix, library_sizes=sizes if 0.5 < ratio < 2 else sizes * ratio)


def library_sizes(counts: pd.DataFrame, method: str) -> pd.Series:
    """Their geometric mean is that of the totals. A sample with no reads has size 0."""
    totals = counts.sum()
    names = sorted(totals.index[totals > 0])  # so that their order breaks no tie
    sizes = totals.astype(float).rename(METHODS[method])
    if method != "total" and names:
        some, depth = counts.iloc[:: 1 + len(counts) // _MOST_ROWS][names], totals[names].to_numpy()
        estimate = {"tmm": tmm, "ratios": median_of_ratios, "none": lambda _, totals: 1 / totals}
        factors = estimate[method](some.to_numpy(float), depth)
        sizes[names] = depth * factors / np.exp(np.log(factors).mean())
    return sizes


def tmm(counts: Counts, totals: np.ndarray) -> Float[np.ndarray, " samples"]:
    """The trimmed mean of M values (Robinson and Oshlack 2010), with the paper's trims."""
    counts = counts[(counts > 0).any(axis=1)]
    quartile = np.nan_to_num(pd.DataFrame(counts).quantile(0.75).to_numpy()) / totals
    at = np.abs(quartile - quartile.mean()).argmin()
    if not np.median(quartile):
        at = np.nansum(np.sqrt(np.abs(counts)), axis=0).argmax()
    factors = np.ones(len(totals))
    for sample, column in enumerate(counts.T):
        both = (column > 0) & (counts[:, at] > 0)
        if both.sum() >= _FEWEST_ROWS:
            own, reference = column[both] / totals[sample], counts[both, at] / totals[at]
            ratio = np.log2(own / reference)
            kept = _inner(ratio, 0.3) & _inner(np.log2(own) + np.log2(reference), 0.05)
            variance = (1 / own - 1) / totals[sample] + (1 / reference - 1) / totals[at]
            if kept.any():
                factors[sample] = 2 ** np.average(ratio[kept], weights=1 / variance[kept])
    return factors


def _inner(values: np.ndarray, trim: float) -> np.ndarray:
    rank, cut = pd.Series(values).rank().to_numpy(), np.floor(len(values) * trim)
    return (rank >= cut + 1) & (rank <= len(values) - cut)


def median_of_ratios(counts: Counts, totals: np.ndarray) -> Float[np.ndarray, " samples"]:
    """Of the rows with no zero, to their geometric means (Anders and Huber 2010)."""
    logs = np.log(counts[~(counts <= 0).any(axis=1) & ~np.isnan(counts).all(axis=1)] / totals)
    if len(logs) < _FEWEST_ROWS:
        raise InputError(
            f"The median of ratios needs {_FEWEST_ROWS} rows with reads in every sample, and there "
            f"are {len(logs)}. Use --normalise tmm (normalise= in Python)."
        )
    with warnings.catch_warnings(action="ignore"):  # a sample may lack all these rows
        return np.exp(np.nan_to_num(np.nanmedian(logs - np.nanmean(logs, 1)[:, None], axis=0)))


def _from_sheet(matrix: Matrix, name: str) -> pd.Series:
    sizes = pd.to_numeric(matrix.factor(name), errors="coerce").astype(float)
    if (wrong := ~(np.isfinite(sizes) & (sizes > 0))).any():
        raise InputError(
            f"The sample sheet's column {name!r} is not a positive number for "
            f"{listing(sizes.index[wrong])}. Give each sample's library size or size factor."
        )
    return sizes[matrix.values.columns].rename(f"the sheet's {name}")


def _from_spike_ins(matrix: Matrix, prefixes: str) -> tuple[Matrix, pd.Series]:
    pattern = "|".join(
        re.escape(prefix.strip()) for prefix in prefixes.split(",") if prefix.strip()
    )
    spiked = matrix.values.index.str.match(pattern)
    if spiked.all() or not spiked.any():
        raise InputError(
            f"{'Every' if spiked.any() else 'No'} id of {matrix.source} starts with {prefixes!r}. "
            "Give the start of the spike-ins' ids, such as ERCC-, or put their totals in the sheet "
            "and name that column with --size-factors (size_factors= in Python)."
        )
    sizes = matrix.values[spiked].sum().rename(SPIKE_INS)
    if len(empty := sizes.index[sizes <= 0]):
        raise InputError(f"The samples {listing(empty)} have no spike-in reads. Leave them out.")
    return matrix._subset(~spiked, slice(None)), sizes
