"""What the studies share: quiet fits, means and differences with standard errors, and output."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from omiczoo import FitWarning
from omiczoo.report.plotting import colour


def fit_quietly(model: Any, data: Any, seed: int) -> Any:
    """Studies count unconverged fits in their tables, which thousands of warnings would not."""
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        return model.fit(data, seed=seed, progress=False)


def summarise(rows: pd.DataFrame, by: Sequence[str]) -> pd.DataFrame:
    """The mean of every other column in each group, and its standard error as NAME_se."""
    groups = rows.drop(columns="replicate").groupby(list(by), sort=False)
    means, errors = groups.mean(numeric_only=True), groups.sem(numeric_only=True)
    table = pd.concat([groups.size().rename("n"), means, errors.add_suffix("_se")], axis=1)
    return table[["n", *(f"{name}{end}" for name in means for end in ("", "_se"))]].reset_index()


def contrast(
    rows: pd.DataFrame,
    by: Sequence[str],
    column: str,
    pairs: Sequence[tuple[str, str]],
    within: Sequence[str] = (),
) -> pd.DataFrame:
    """Summarise differences between pairs of `column`'s values, taken on the same data sets.

    Those are the rows that agree in `by`, in `within` and in their replicate.
    """
    keys = [*by, *within, "replicate"]
    parts = dict(iter(rows.set_index(keys).groupby(column)))
    differences = [
        (parts[a].drop(columns=column).astype(float) - parts[b].drop(columns=column).astype(float))
        .dropna(how="all")
        .assign(**{column: f"{a} minus {b}"})
        for a, b in pairs
        if a in parts and b in parts
    ]
    return summarise(pd.concat(differences).reset_index(), [*by, column])


def dots(axes: Axes, table: pd.DataFrame, label: str, value: str, group: str | None = None) -> None:
    """A mean and two standard errors for each label, from the top down."""
    labels = list(table[label].unique())
    parts = list(table.groupby(group, sort=False)) if group else [(None, table)]
    for index, (name, part) in enumerate(parts):
        place = part[label].map(labels.index) + 0.5 * ((index + 0.5) / len(parts) - 0.5)
        spread = 2 * np.nan_to_num(part[f"{value}_se"])
        axes.errorbar(part[value], place, xerr=spread, fmt="o", ms=4, c=colour(index), label=name)
    axes.set_yticks(range(len(labels)), labels)
    axes.set(xlabel=value, ylim=(len(labels) - 0.5, -0.5))


def write(out: Path, stem: str, rows: pd.DataFrame, summary: pd.DataFrame, figure: Figure) -> None:
    rows.to_csv(out / f"{stem}_replicates.tsv", sep="\t", index=False)
    summary.to_csv(out / f"{stem}.tsv", sep="\t", index=False)
    figure.savefig(out / f"{stem}.png", dpi=110)
