"""Check the samples of a matrix: their depth, their likeness, and codes for missing values."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from omiczoo.io.cells import find_column
from omiczoo.io.checks import notify
from omiczoo.io.data import Matrix
from omiczoo.preprocessing.labels import unlike_replicates
from omiczoo.preprocessing.scale import scale_of
from omiczoo.validation.errors import listing

_CODES = np.outer([1, -1], [9, 99, 99.9, 999, 999.9, 9999, 99999, 999999]).ravel()
_MOST_ROWS, _COMPARED_ROWS, _FEWEST_ROWS = 20_000, 1000, 30
_FEWEST_LEVELS = 20  # fewer different values are states or scores
_MOST_SAMPLES = 2000
_REMEDY = "To drop a sample, delete its row of the sheet and use --listed-only."


def check_samples(matrix: Matrix, condition: Sequence[str | None] = ()) -> pd.DataFrame:
    """Warn of a failed library, a sample unlike its replicates, and a code such as -99.

    Args:
        matrix: the data as they were read, before any logarithm.
        condition: the sheet's columns in which replicates agree. Those it lacks are passed over.

    Returns:
        By sample: its `condition`; its `depth`, which is its total, or NaN for logarithms; the
        `median` of its values; the share that is `missing`; `pc1` and `pc2`, as root mean squares
        over the most variable rows; and the `problem` found, if any.
    """
    frame = _without_codes(matrix)
    if matrix.samples is not None and not frame.columns.equals(matrix.samples.index):
        frame = frame[matrix.samples.index]  # the order of a file's columns is no part of the data
    unlogged = scale_of(Matrix(frame, scale=matrix.scale)) != "log"
    some = frame.iloc[:: 1 + len(frame) // _MOST_ROWS]
    table = pd.DataFrame(
        {
            "condition": conditions_of(matrix, condition),
            "depth": frame.sum() if unlogged else np.nan,
            "median": some.dropna(axis=1, how="all").median(),
            "missing": frame.isna().mean(),
        },
        frame.columns,
    ).rename_axis("sample")
    problems = _failed(table, some) if frame.count().max() >= _FEWEST_ROWS else {}
    profiles = _profiles(some.to_numpy(), table["depth"].to_numpy() if unlogged else None)
    table[["pc1", "pc2"]] = _principal_components(profiles)
    sound = ~table.index.isin(list(problems))
    if len(profiles) >= _FEWEST_ROWS and sound.sum() <= _MOST_SAMPLES:
        problems |= unlike_replicates(profiles[:, sound], table[sound])
    table["problem"] = [problems.get(name, "") for name in table.index]
    if problems:
        said = [f"The sample {name!r} {problem}." for name, problem in problems.items()]
        more = [f"Check also {listing(list(problems)[4:])}."] if said[4:] else []
        notify(" ".join([f"Check {matrix.source}.", *said[:4], *more, _REMEDY]))
    return table


def conditions_of(matrix: Matrix, names: Sequence[str | None]) -> pd.Series:
    """Empty where replicates are not known."""
    sheet = pd.DataFrame(index=matrix.values.columns) if matrix.samples is None else matrix.samples
    found = [find_column(sheet.columns, name) for name in names if name]
    if not found or None in found:
        return pd.Series("", sheet.index)
    return sheet[list(dict.fromkeys(found))].astype(str).agg(":".join, axis=1)


def _without_codes(matrix: Matrix) -> pd.DataFrame:
    """A code is a row of nines or a repeated extreme, far from all the other values."""
    frame, values = matrix.values, matrix.values.to_numpy()
    ends = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    suspects = [end for end in ends if end in _CODES or np.sum(values == end) > 2]
    if not suspects:
        return frame
    distinct = np.sort(pd.unique(values.ravel()))
    rest = distinct[~np.isin(distinct, [*_CODES, *suspects]) & ~np.isnan(distinct)]
    if len(rest) < _FEWEST_LEVELS:
        return frame
    low, high = rest[0], rest[-1]
    floor = min(0, 2 * low - high) if low < 0 else low - (high - low)
    floor = -0.999 if low >= 0 and high > 30 else floor  # nothing unlogged is negative
    codes = distinct[(distinct < floor) | (distinct > 2 * high - low)]
    if not codes.size:
        return frame
    coded = np.isin(values, codes)
    rows, columns = frame.index[coded.any(axis=1)], frame.columns[coded.any(axis=0)]
    notify(
        f"{matrix.source} has {listing(f'{code:g}' for code in codes)} in {coded.sum():,} cells, "
        f"far from its other values ({low:.3g} to {high:.3g}): in the rows {listing(rows, 3)} and "
        f"the samples {listing(columns, 3)}. If that is a code for a missing value, write NA."
    )
    return frame.mask(coded)


def _failed(table: pd.DataFrame, values: pd.DataFrame) -> dict[str, str]:
    missing = table["missing"]
    sparse = table.index[1 - missing < (1 - missing.median()) / 4]
    problems = _shallow(table, values) if table["depth"].notna().any() else _off_scale(values)
    return problems | {name: f"lacks {missing[name]:.0%} of its values" for name in sparse}


def _shallow(table: pd.DataFrame, values: pd.DataFrame) -> dict[str, str]:
    depth = table["depth"]
    replicates = depth.groupby(table["condition"])
    replicated = (table["condition"] != "") & (replicates.transform("size") > 1)
    least = np.minimum(replicates.transform("max"), depth.median()).where(replicated) / 10
    # Without replicates to compare, a weak antibody or a rare cell type could explain more.
    return {
        name: f"looks like a failed library: its total is {depth[name]:,.0f} against a median of "
        f"{depth.median():,.0f}, and {(values[name] == 0).mean():.0%} of its values are zero"
        for name in table.index[depth < least.fillna(depth.median() / 30)]
    }


def _off_scale(logs: pd.DataFrame) -> dict[str, str]:
    logs = logs.loc[:, logs.count() >= _FEWEST_ROWS]
    if logs.empty or len(pd.unique(logs.to_numpy()[:1000].ravel())) < _FEWEST_LEVELS:
        return {}
    level, spread = logs.median(), logs.std()
    offset = (level - level.median()).abs()
    far = offset > 3 * max(spread.median(), offset.median())
    # A reference time of zeros has no spread to compare with.
    usual = spread[spread > 0].quantile(0.75, interpolation="lower")
    return {
        name: f"is on another scale: its median is {level[name]:.3g} and its standard deviation "
        f"{spread[name]:.3g}, against {level.median():.3g} and {spread.median():.3g}"
        for name in logs.columns[far | (spread > 20 * usual)]
    }


def _profiles(values: np.ndarray, depth: np.ndarray | None) -> np.ndarray:
    """The most variable rows, on a log scale and centred."""
    if depth is not None:
        scaled = values * np.median(depth) / np.where(depth > 0, depth, np.inf)
        # The offset keeps the noise of small counts from dominating.
        values = np.log2(np.maximum(scaled, 0) + 5)
    values = values[np.isnan(values).mean(axis=1) < 0.5]
    centred = values - np.nanmean(values, axis=1, keepdims=True)
    return centred[np.argsort(-np.nanmean(centred**2, axis=1), kind="stable")[:_COMPARED_ROWS]]


def _principal_components(profiles: np.ndarray) -> np.ndarray:
    scores = np.zeros((profiles.shape[1], 2))
    if len(profiles):
        _, lengths, axes = np.linalg.svd(np.nan_to_num(profiles), full_matrices=False)
        found = axes[:2].T * lengths[:2] / np.sqrt(len(profiles))
        scores[:, : found.shape[1]] = found * np.where(found[0] > 0, -1, 1)
    return scores
