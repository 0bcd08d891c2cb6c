"""From samples to conditions: one column for each level and time, with replicates averaged."""

import numpy as np
import pandas as pd

from omiczoo.io.cells import natural_order
from omiczoo.io.checks import require_distinct
from omiczoo.io.data import Matrix


def name_conditions(matrix: Matrix, level: str | None, time: str | None) -> pd.DataFrame:
    """Give each sample its `level`, `time` and `condition`, in the order of the conditions.

    With neither factor, each sample is a condition, and takes the place of a time.
    """
    names = matrix.values.columns if matrix.samples is None else matrix.samples.index
    if matrix.samples is None:  # the order of the columns must not matter
        names = pd.Index(sorted(names, key=natural_order))
    sheet = pd.DataFrame({"level": "", "time": "" if level else names}, index=names)
    if level:
        sheet["level"] = matrix.factor(level)
    if time:
        sheet["time"] = matrix.factor(time)
    rank = {text: place for place, text in enumerate(_order_times(sheet["time"], bool(time)))}
    keys = np.array([sheet["time"].map(rank), pd.factorize(sheet["level"])[0]])
    sheet = sheet.iloc[np.lexsort(keys)]
    sheet["condition"] = sheet["level"] + (":" if level and time else "") + sheet["time"]
    require_distinct(sheet.drop_duplicates()["condition"], "The sample sheet", "condition")
    return sheet


def average_replicates(matrix: Matrix, sheet: pd.DataFrame) -> pd.DataFrame:
    """Genes by conditions. A condition is missing only where all its replicates are."""
    averages = {}
    for condition, samples in sheet.groupby("condition", sort=False):
        # Sorted, so that not even the rounding depends on the order of the samples.
        values = np.sort(matrix.values[samples.index].to_numpy(float), axis=1)
        present = np.sum(~np.isnan(values), axis=1)
        averages[condition] = np.nansum(values, axis=1) / np.where(present, present, np.nan)
    return pd.DataFrame(averages, index=matrix.values.index.rename("id"))


def as_samples(
    values: pd.DataFrame, conditions: pd.DataFrame, level: str | None, time: str | None
) -> Matrix:
    """Dress genes by conditions as data with one sample for each condition."""
    factors = {name: conditions[role] for role, name in (("level", level), ("time", time)) if name}
    sheet = pd.DataFrame(factors, index=conditions.index).rename_axis("sample")
    if "sample" in sheet:  # the factor was the samples' own names
        sheet = sheet.set_index("sample")
    return Matrix(values.set_axis(sheet.index, axis=1), sheet, source="the simulated data")


def _order_times(times: pd.Series, by_value: bool) -> list[str]:
    """Numbers go in numeric order, also where all have one unit, as in 3h or day7."""
    distinct = list(times.unique())
    if not by_value:
        return distinct
    numbers = pd.to_numeric(pd.Series(distinct), errors="coerce")
    if numbers.isna().any():
        parts = pd.Series(distinct).str.extract(r"^([^\d-]*)(-?\d+(?:\.\d+)?)(\D*)$")
        if parts[1].isna().any() or len(parts[[0, 2]].drop_duplicates()) > 1:
            return distinct
        numbers = parts[1].astype(float)
    return [distinct[index] for index in np.argsort(numbers.to_numpy(), kind="stable")]
