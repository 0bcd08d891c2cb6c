"""From samples to conditions: one column for each level and time, with replicates averaged."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from omiczoo.io.cells import natural_order
from omiczoo.io.checks import require_distinct
from omiczoo.io.data import Matrix
from omiczoo.mixl.settings import MixLSettings
from omiczoo.mixl.times import order_times
from omiczoo.preprocessing.blocks import remove_blocks
from omiczoo.validation.errors import InputError, listing


def name_conditions(
    matrix: Matrix,
    level: str | None,
    time: str | None,
    *,
    block: str | None = None,
    level_order: Sequence[str] = (),
    time_order: Sequence[str] = (),
    shared_time: str | None = None,
) -> pd.DataFrame:
    """Give each sample its `level`, `time`, `condition` and `block`, in order of condition.

    With neither factor, each sample is a condition, and takes the place of a time. Samples of the
    shared time join the first level, whatever the sheet calls them.
    """
    names = matrix.values.columns if matrix.samples is None else matrix.samples.index
    if matrix.samples is None:  # the order of the columns must not matter
        names = pd.Index(sorted(names, key=natural_order))
    sheet = pd.DataFrame({"level": "", "time": "" if level else names}, index=names)
    if level:
        sheet["level"] = matrix.factor(level)
    if time:
        sheet["time"] = matrix.factor(time)
    shared = sheet["time"].map(lambda label: same_label(label, shared_time))
    levels = list(dict.fromkeys([*level_order, *sheet["level"][~shared], *sheet["level"]]))
    sheet.loc[shared, "level"] = levels[0]
    times = list(sheet["time"].unique())
    if time_order:
        times.sort(key=lambda label: _position(label, time_order))
    elif time:
        times = order_times(times)
    sheet = sheet.iloc[
        np.lexsort([sheet["time"].map(times.index), sheet["level"].map(levels.index)])
    ]
    sheet["condition"] = sheet["level"] + (":" if level and time else "") + sheet["time"]
    require_distinct(sheet.drop_duplicates()["condition"], "The sample sheet", "condition")
    return sheet.assign(block=matrix.factor(block) if block else "")


def checked_conditions(matrix: Matrix, settings: MixLSettings) -> pd.DataFrame:
    """`name_conditions` for data to be fitted, which must have all that the settings name."""
    level, time, shared = settings.level, settings.time, settings.shared_time
    sheet = name_conditions(
        matrix,
        level,
        time,
        block=settings.block,
        level_order=settings.level_order,
        time_order=settings.time_order,
        shared_time=shared,
    )
    levels, times = list(sheet["level"].unique()), list(sheet["time"].unique())
    if unknown := [name for name in settings.level_order if name not in levels]:
        raise InputError(f"level_order has {listing(unknown)}. Choose from {listing(levels, 20)}.")
    if shared is not None and _position(shared, times) == len(times):
        raise InputError(f"shared_time is {shared!r}. Choose from {listing(times, 20)}.")
    order = settings.time_order
    if order and sorted(_position(label, times) for label in order) != list(range(len(times))):
        raise InputError(f"time_order must list each of {listing(times, 30)} once, and no other.")
    return sheet.assign(subject=matrix.factor(settings.subject)) if settings.subject else sheet


def same_label(label: str, other: str | None) -> bool:
    """A time given as 0 is the sheet's 0.0."""
    try:
        return other is not None and (label == other or float(label) == float(other))
    except ValueError:
        return False


def _position(label: str, labels: Sequence[str]) -> int:
    return next((n for n, other in enumerate(labels) if same_label(label, other)), len(labels))


def without_blocks(samples: pd.DataFrame, sheet: pd.DataFrame) -> pd.DataFrame:
    """Genes by samples, in the sheet's order, less each gene's own effect of each block."""
    frame = samples[sheet.index]
    group, block = (pd.factorize(sheet[name])[0] for name in ("condition", "block"))
    values = remove_blocks(frame.to_numpy(float), group, block)
    return pd.DataFrame(values, frame.index.rename("id"), frame.columns)


def average_replicates(matrix: Matrix, sheet: pd.DataFrame) -> pd.DataFrame:
    """Genes by conditions. A condition is missing only where all its replicates are."""
    frame, averages = without_blocks(matrix.values, sheet), {}
    for condition, samples in sheet.groupby("condition", sort=False):
        # Sorted, so that not even the rounding depends on the order of the samples.
        values = np.sort(frame[samples.index].to_numpy(), axis=1)
        present = np.sum(~np.isnan(values), axis=1)
        averages[condition] = np.nansum(values, axis=1) / np.where(present, present, np.nan)
    return pd.DataFrame(averages, index=frame.index)


def as_samples(values: pd.DataFrame, conditions: pd.DataFrame, settings: MixLSettings) -> Matrix:
    """Dress genes by conditions as data with one sample for each condition."""
    roles = {"level": settings.level, "time": settings.time, "block": settings.block}
    roles["subject"] = settings.subject
    conditions = conditions.assign(block="1", subject=conditions["level"])
    factors = {name: conditions[role] for role, name in roles.items() if name}
    sheet = pd.DataFrame(factors, index=conditions.index).rename_axis("sample")
    if "sample" in sheet:  # the factor was the samples' own names
        sheet = sheet.set_index("sample")
    values = values.set_axis(sheet.index, axis=1)
    return Matrix(values, sheet, scale="log", source="the simulated data")
