"""Decide what a matrix's values are, and put them on a log scale. Every command decides here."""

import json
import zlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from omiczoo.io.checks import notify
from omiczoo.io.data import Matrix
from omiczoo.preprocessing.depth import METHODS, library_sizes
from omiczoo.preprocessing.normalise import log_cpm
from omiczoo.validation.errors import InputError, listing

# Values up to here may be scores or logarithms.
_LARGEST_LOGARITHM = 30
_MOST_VALUES = 10**6
_TREATMENTS = {
    "counts": "counts, and converted to log2 counts per million",
    "linear": "unlogged values such as TPM, and converted to log2(x + 1)",
    "intensity": "intensities, and converted to log2, with zeros as missing values",
    "log": "logarithms, and used as they are",
}
_OVERRIDE = "--scale counts, linear, intensity or log (scale= in read_matrix)"


@dataclass(frozen=True)
class Scale:
    """How a matrix was put on a log scale. A fit keeps it, to treat new data alike."""

    kind: str = "log"
    library_sizes: Mapping[str, float] = field(default_factory=dict)  # by sample, for counts
    genes: int = 0  # a checksum of the ids over which those were summed
    sized_by: str = METHODS["total"]
    totals: Mapping[str, float] = field(default_factory=dict)

    def __str__(self) -> str:
        sizes = f", with library sizes from {self.sized_by}" * (self.kind == "counts")
        return f"The values were taken as {_TREATMENTS[self.kind]}{sizes}."

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str | None) -> Self:
        """A fit that recorded no scale took its values as they were."""
        return cls(**json.loads(text)) if text else cls()

    def apply(self, matrix: Matrix) -> Matrix:
        """Treat new data as the fitted data were treated, unless they are marked as logarithms."""
        if matrix.scale == "log":
            return matrix
        looks = scale_of(matrix)
        # A few rows of small values could be anything.
        telling = looks != "log" or matrix.values.size > 1000
        if telling and (looks == "log") != (self.kind == "log"):
            notify(
                f"The values of {matrix.source} do not look like those that were fitted, but were "
                f"likewise taken as {_TREATMENTS[self.kind]}. Give both on one scale."
            )
        return _transformed(
            matrix, self.kind, self._sizes(matrix) if self.kind == "counts" else None
        )

    def _sizes(self, matrix: Matrix) -> pd.Series:
        totals, fitted = (
            matrix.values.sum(),
            pd.Series(self.library_sizes).reindex(matrix.values.columns),
        )
        if _checksum(matrix) != self.genes:
            # Other genes of the same samples say little about their depth.
            if len(unknown := fitted.index[fitted.isna()]):
                notify(
                    f"The library sizes of {listing(unknown)} were summed over other genes than "
                    "the fit's. Give new samples with all the fitted genes."
                )
            return fitted.fillna(totals)
        if all(self.totals.get(str(name)) == total for name, total in totals.items()):
            return fitted
        method = next((key for key, words in METHODS.items() if words == self.sized_by), None)
        if method is None and matrix.library_sizes is not None:
            return matrix.library_sizes
        if method is None:
            notify(
                f"The fit's library sizes came from {self.sized_by}, and those of {matrix.source} "
                "from TMM. To give your own, set the Matrix's library_sizes."
            )
        return library_sizes(matrix.values, method or "tmm")


def to_log_scale(matrix: Matrix, *, announce: bool = True) -> tuple[Matrix, Scale]:
    """Take logarithms as `scale_of` decides.

    A caller that prints the Scale itself turns off `announce`, the warning that they were taken.
    """
    kind, sizes = scale_of(matrix), matrix.library_sizes
    scale = Scale(kind)
    if kind == "counts":
        sizes = library_sizes(matrix.values, "tmm") if sizes is None else sizes
        totals = matrix.values.sum().to_dict()
        scale = Scale(kind, sizes.to_dict(), _checksum(matrix), str(sizes.name), totals)
    result = _transformed(matrix, kind, sizes)
    if matrix.scale == "auto":
        _doubt_decision(matrix, kind, announce)
    return result, scale


def scale_of(matrix: Matrix) -> str:
    """What the user or the file's format says that the values are, or else what they look like."""
    if matrix.scale != "auto":
        return matrix.scale
    values = _some_values(matrix)
    return "log" if (values < 0).any() else _unlogged_kind(values, matrix.values.sum().to_numpy())


def _some_values(matrix: Matrix) -> np.ndarray:
    values = matrix.values.to_numpy()[:: 1 + matrix.values.size // _MOST_VALUES]
    # A row of zeros says nothing, not even that there is a limit of detection.
    return values[~np.isnan(values) & (np.abs(values) > 0).any(axis=1, keepdims=True)]


def _unlogged_kind(values: np.ndarray, totals: np.ndarray) -> str:
    positive = values[values > 0]
    if not positive.size or positive.max() <= _LARGEST_LOGARITHM:
        return "log"
    whole = np.mean(positive % 1 == 0)
    # The largest value is set aside, since it may be a code such as 999.
    lower = positive[positive < positive.max()]
    low, middle, high = np.quantile(lower if lower.size else positive, [0.01, 0.5, 0.99])
    skewed = high > max(_LARGEST_LOGARITHM, 5 * low) and high - middle > 2 * (middle - low)
    if whole < 1 and not (skewed and positive.max() > 100):  # percentages stop at 100
        return "log"
    # Counts rise from zero by ones, whereas an instrument has a limit of detection.
    gap = positive.min() > 50 and (values == 0).any()
    if middle > 1e5 or (gap and middle > (1e4 if whole == 1 else 1000)):
        return "intensity"
    if whole == 1:
        return "counts"
    if np.ptp(totals) < 0.02 * totals.max():  # normalised already
        return "linear"
    # Salmon and RSEM leave many counts whole, and no TPM or FPKM adds up to millions.
    return "counts" if whole > 0.2 or (np.median(totals) > 3e6 and low < 10) else "linear"


def _doubt_decision(matrix: Matrix, kind: str, announce: bool) -> None:
    values, source = _some_values(matrix), matrix.source
    if kind == "intensity" and (zeros := np.mean(matrix.values.to_numpy() == 0)):
        notify(
            f"The values of {source} look like intensities, so their zeros ({zeros:.1%}) were "
            f"taken as missing values, and the rest converted to log2. Override with {_OVERRIDE}."
        )
    elif kind != "log" and announce:
        what = "raw counts" if kind == "counts" else "unlogged values"
        notify(
            f"The values of {source} look like {what}, so they were taken as {_TREATMENTS[kind]}. "
            f"Override with {_OVERRIDE}. `omiczoo screen` also drops genes that do not change."
        )
    elif kind == "linear" and np.ptp(totals := matrix.values.sum().to_numpy()) > 0.2 * totals.max():
        notify(
            f"The values of {source} were taken as {_TREATMENTS[kind]}, but the samples' totals "
            "differ. If they are estimated counts, use --log-cpm or --scale counts."
        )
    elif 0 < np.sum(values < 0) < values.size / 4 and _unlogged_kind(values, np.ones(1)) != "log":
        notify(
            f"The values of {source} do not look like logarithms, but some are negative, so they "
            "were used as they are. Write NA for a missing value, or take logarithms first."
        )


def _transformed(matrix: Matrix, kind: str, sizes: Any) -> Matrix:
    frame, values = matrix.values, matrix.values.to_numpy()
    if kind == "log":
        return replace(matrix, scale="log")
    if (negative := values < 0).any():
        row, column = np.argwhere(negative)[0]
        raise InputError(
            f"{matrix.source}, row {frame.index[row]!r}, column {frame.columns[column]!r}: the "
            f"value {values[row, column]:g} is negative, so it has no logarithm. Write NA if it "
            "is missing. If these are logarithms already, use --scale log (scale= in read_matrix)."
        )
    if kind == "counts":
        if len(empty := sizes.index[sizes == 0]):
            raise InputError(
                f"{matrix.source}: the sample {empty[0]!r} has no reads. Remove it, or leave it "
                "out of the sheet and use --listed-only."
            )
        logs = log_cpm(values, sizes[frame.columns].to_numpy())
    else:
        logs = np.log2(values + 1 if kind == "linear" else np.where(values > 0, values, np.nan))
    return replace(matrix, values=pd.DataFrame(logs, frame.index, frame.columns), scale="log")


def _checksum(matrix: Matrix) -> int:
    return zlib.crc32("\n".join(sorted(map(str, matrix.values.index))).encode())
