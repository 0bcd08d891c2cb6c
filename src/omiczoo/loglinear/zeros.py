"""Structural zeros: combinations of levels that cannot occur."""

import os
from collections.abc import Mapping
from typing import Any

import pandas as pd

from omiczoo.io.cells import label
from omiczoo.io.text.grid import read_frame
from omiczoo.validation.errors import InputError

# Each zero is some (factor, level) pairs, and covers every level of the factors it leaves out.
Zeros = tuple[tuple[tuple[str, str], ...], ...]

_ANY_LEVEL = ("", "*")


def as_zeros(value: Any) -> Zeros:
    """Accept a path, a DataFrame, one mapping from factors to levels, or several."""
    source = "structural_zeros"
    if isinstance(value, str | os.PathLike):
        source, value = str(value), read_frame(value)
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("records")
    try:
        rows = [value] if isinstance(value, Mapping) else [dict(row) for row in value or ()]
    except (TypeError, ValueError):
        raise InputError(
            "structural_zeros must be a file, a DataFrame, or a list such as "
            f"[{{'exon1': '0', 'exon2': '0'}}], not {value!r}."
        ) from None
    zeros = []
    for number, row in enumerate(rows, 1):
        pairs = sorted((label(factor), label(level)) for factor, level in row.items())
        zero = tuple(pair for pair in pairs if pair[1] not in _ANY_LEVEL and pair[0] != "count")
        if not zero:
            raise InputError(
                f"{source}, row {number}: no level is named, which would rule out every cell. "
                "Give the levels that cannot occur together."
            )
        zeros.append(zero)
    return tuple(sorted(set(zeros)))
