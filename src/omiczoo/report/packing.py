"""Tables as the page holds them: by column, rounded, and compressed. `data.js` unpacks them."""

import base64
import gzip
import json
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

_DROPPED_BITS = 5  # of the 20 in a double's upper half, which leaves four digits and more
_BYTES_EACH = 0.5  # that a value takes at the least, so that a huge table is cut before packing


class Packed(NamedTuple):
    text: str
    kept: int
    total: int


def pack(table: pd.DataFrame, most_bytes: int) -> Packed:
    """As many of the first rows as fit."""
    kept = min(len(table), int(max(most_bytes, 0) / (_BYTES_EACH * max(table.shape[1], 1))))
    while len(text := _encoded(_bytes(table.head(kept)))) > most_bytes and kept:
        kept = int(0.95 * kept * most_bytes / len(text))
    return Packed(text, kept, len(table))


def _bytes(table: pd.DataFrame) -> bytes:
    """A line of JSON, and then each column's 32-bit words, a byte plane at a time."""
    header, planes = [], []
    for name, column in table.items():
        levels = None
        if column.dtype.kind in "iu" and column.notna().all() and (column.abs() < 2**31).all():
            kind, words = "whole", column.to_numpy("<i4")
        elif column.dtype.kind in "iuf":
            kind, bits = "real", column.to_numpy("<f8", na_value=np.nan).view("<u8")
            shift = np.uint64(32 + _DROPPED_BITS)
            rounded = (bits + (np.uint64(1) << (shift - np.uint64(1)))) >> shift
            words = (rounded << np.uint64(_DROPPED_BITS)).astype("<u4")
        else:
            codes, distinct = pd.factorize(column, use_na_sentinel=False)
            kind, words = "text", codes.astype("<i4")
            levels = [*map(text_of, distinct.tolist())]
        header.append({"name": str(name), "kind": kind, "levels": levels})
        planes.append(np.ascontiguousarray(words).view(np.uint8).reshape(-1, 4).T.tobytes())
    return json.dumps({"rows": len(table), "columns": header}).encode() + b"\n" + b"".join(planes)


def _encoded(raw: bytes, level: int = 3) -> str:
    return base64.b64encode(gzip.compress(raw, level, mtime=0)).decode()


@cache
def plotting_library() -> str:
    """plotly.js, from the package that carries it, which need not be imported."""
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("The report needs plotly. Install it, or use --no-report.")
    return _encoded((Path(spec.origin).parent / "package_data" / "plotly.min.js").read_bytes())


def text_of(value: object) -> str:
    if isinstance(value, str):  # first, since most are
        return value
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float | np.floating):
        style = ".1f" if abs(float(value)) >= 1000 else ".4g"
        return "" if np.isnan(value) else format(value, style)
    return "" if value is None or value is pd.NA else str(value)
