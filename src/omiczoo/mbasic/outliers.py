"""Loci whose values are far beyond all others, as in a blacklisted region."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from omiczoo.io.checks import notify
from omiczoo.models.mbasic.cells import Cells
from omiczoo.validation.errors import listing

_LEAST_FACTOR = 4
_FEWEST_LOCI = 40


class Extremes(NamedTuple):
    loci: Int[np.ndarray, " extreme"]  # the greatest first
    ceiling: Float[np.ndarray, " samples"] | None  # each sample's greatest rate in any other locus


def find_extremes(cells: Cells) -> Extremes:
    """Compare each locus's greatest rate with that of the strong loci.

    The fence lies further out where the strong loci are themselves far above the median, so a long
    but unbroken tail has no extremes.
    """
    exposure = np.broadcast_to(1 if cells.exposure is None else cells.exposure, cells.value.shape)
    peak = np.zeros(cells.value.shape[1])
    for values, scaling in zip(cells.value, exposure, strict=True):
        np.fmax(peak, values / scaling, out=peak)
    ordered = np.sort(peak[peak > 0])
    if len(ordered) < _FEWEST_LOCI:
        return Extremes(np.zeros(0, int), None)
    above = max(len(ordered) // 100, min(20, len(ordered) // 20))
    median, strong = ordered[len(ordered) // 2], ordered[-1 - above]
    extreme = peak > strong * max(_LEAST_FACTOR, strong / median)
    if not extreme.any():
        return Extremes(np.zeros(0, int), None)
    rates = (values / scaling for values, scaling in zip(cells.value, exposure, strict=True))
    ceiling = np.array([np.fmax.reduce(rate[~extreme], initial=0) for rate in rates], float)
    return Extremes(np.argsort(-peak, kind="stable")[: extreme.sum()], ceiling)


def notice_extremes(cells: Cells, ids: pd.Index, source: str, treated: str = "") -> Any:
    """Name any extreme loci, and then return the ceiling."""
    extreme, ceiling = find_extremes(cells)
    if not len(extreme):
        return None
    notify(
        f"In {source}, the values of {listing(ids[extreme])} are far above "
        f"those of all other loci, as in a blacklisted region.{treated} Remove such loci, or give "
        "a blacklist with --exclude (exclude= in Python)."
    )
    return ceiling
