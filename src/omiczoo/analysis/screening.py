"""Normalise an expression matrix, and keep the genes that are worth clustering."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from omiczoo.analysis import anova, normalise
from omiczoo.io.checks import looks_like_counts, notify, require_counts
from omiczoo.io.coerce import as_matrix
from omiczoo.io.data import Matrix
from omiczoo.validation.arguments import check_choice, check_number, whole_number
from omiczoo.validation.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Screening:
    """What `screen` returns.

    Attributes:
        matrix: the kept genes, transformed, in their original order and with the sample sheet.
        tests: `mean`, `variance`, `f`, `p`, `fdr` and `kept` for every gene.
        steps: what was done, in words.
    """

    matrix: Matrix
    tests: pd.DataFrame
    steps: tuple[str, ...]

    def __repr__(self) -> str:
        return "\n".join(self.steps)


def screen(
    data: Any,
    *,
    samples: Any = None,
    condition: str | Sequence[str] = "condition",
    log_cpm: bool | None = None,
    min_count: float = 10,
    quantile: bool = False,
    test: str = "moderated",
    fdr: float = 0.05,
    min_variance: float = 0,
    top: int | None = None,
    centre: bool | None = None,
) -> Screening:
    """Keep the genes that differ between conditions.

    Args:
        data: a Matrix, a DataFrame, an array, an AnnData or a path.
        samples: the sample sheet, if `data` has none.
        condition: the sheet's columns in which replicates agree.
        log_cpm: convert counts to log2 counts per million. By default, if they look like counts.
        min_count: with log CPM, drop genes that reach this count, at the median library size, in
            fewer samples than the smallest condition has.
        quantile: give all samples the same distribution.
        test: the "moderated" or the "welch" F test, or "none".
        fdr: keep genes whose Benjamini-Hochberg adjusted p-value is at most this.
        min_variance: keep genes whose variance over the samples is above this.
        top: keep at most this many, by p-value or, with no test, by variance.
        centre: subtract each kept gene's mean, so that genes cluster by shape and not by
            abundance. By default, after log CPM.
    """
    check_choice("test", test, ("moderated", "welch", "none"))
    check_number("fdr", fdr, 0, 1)
    check_number("min_count", min_count)
    check_number("min_variance", min_variance)
    if top is not None:
        whole_number("top", top)
    matrix = as_matrix(data, samples)
    group = None if test == "none" else _group_numbers(matrix, condition, test)
    values, steps = matrix.values, []
    log_cpm = looks_like_counts(values) if log_cpm is None else log_cpm
    if log_cpm:
        smallest = 1 if group is None else int(np.bincount(group).min())
        values = _from_counts(matrix, min_count, smallest)
        steps.append(f"Took log2 CPM of the {len(values):,} genes with enough reads.")
    if quantile:
        values = pd.DataFrame(
            normalise.quantile_normalise(values.to_numpy()), values.index, values.columns
        )
        steps.append("Normalised the samples' quantiles.")
    tests = pd.DataFrame({"mean": values.mean(axis=1), "variance": _variance(values)})
    passing = tests["variance"] > min_variance
    steps.append(f"{passing.sum():,} genes have a variance above {min_variance:g}.")
    if group is not None:
        tests["f"], tests["p"], name = _run_test(values, group, test)
        tests["fdr"] = anova.benjamini_hochberg(tests["p"].to_numpy())
        passing &= tests["fdr"] <= fdr
        steps.append(
            f"{passing.sum():,} of them differ between the {group.max() + 1} conditions at an FDR "
            f"of {fdr:g}, by {name}."
        )
    if not passing.any():
        raise InputError(
            f"No gene of {matrix.source} passes. {' '.join(steps)} Loosen the filters, or take the "
            "best genes with --fdr 1 --top N (fdr=1, top=N in Python)."
        )
    order = ["variance"] if group is None else ["p", "f"]
    ranked = tests[passing].sort_values(order, ascending=[name == "p" for name in order])
    tests["kept"] = tests.index.isin(ranked.index[:top])
    kept = values[tests["kept"]]
    if log_cpm if centre is None else centre:
        kept = kept.sub(kept.mean(axis=1), axis=0)
        steps.append("Centred each gene on its mean.")
    steps.append(f"Kept {len(kept):,} of {len(matrix.values):,} genes.")
    tests = tests.reindex(matrix.values.index).assign(kept=matrix.values.index.isin(kept.index))
    screened = Matrix(kept, matrix.samples, source=f"the screened genes of {matrix.source}")
    return Screening(screened, tests, tuple(steps))


def _variance(values: pd.DataFrame) -> pd.Series:
    """Exactly zero for a constant gene, which rounding would otherwise let through."""
    return values.sub(values.max(axis=1), axis=0).var(axis=1)


def _group_numbers(matrix: Matrix, condition: str | Sequence[str], test: str) -> np.ndarray:
    names = [condition] if isinstance(condition, str) else list(condition)
    remedy = (
        "Name the sheet's columns in which replicates agree with --condition, or filter by "
        "variance alone with --test none (condition= and test= in Python)."
    )
    if matrix.samples is None or not names:
        raise InputError(f"The {test} F test needs a sample sheet with conditions. {remedy}")
    try:
        factors = [matrix.factor(name)[matrix.values.columns] for name in names]
    except InputError as error:
        raise InputError(f"{error} {remedy}") from None
    group, _ = pd.MultiIndex.from_arrays(factors).factorize(sort=True)
    sizes = np.bincount(group)
    if len(sizes) < 2:
        raise InputError(f"All samples are in one condition, so none can differ. {remedy}")
    if sizes.max() < 2 or (test == "welch" and sizes.min() < 2):
        where = "every condition" if test == "welch" else "at least one condition"
        raise InputError(f"The {test} F test needs replicates in {where}. {remedy}")
    return group


def _from_counts(matrix: Matrix, min_count: float, among: int) -> pd.DataFrame:
    values = matrix.values
    require_counts(values.clip(upper=0), matrix.source)  # estimated counts may be fractional
    libraries = values.sum().to_numpy()
    if (libraries == 0).any():
        empty = values.columns[libraries == 0][0]
        raise InputError(f"{matrix.source}: the sample {empty!r} has no reads. Remove it.")
    values = values[normalise.expressed(values.to_numpy(), libraries, min_count, among)]
    if values.empty:
        raise InputError(
            f"No gene of {matrix.source} has {min_count:g} reads in {among} samples. "
            "Lower --min-count (min_count= in Python)."
        )
    return pd.DataFrame(
        normalise.log_cpm(values.to_numpy(), libraries), values.index, values.columns
    )


def _run_test(
    values: pd.DataFrame, group: np.ndarray, test: str
) -> tuple[np.ndarray, np.ndarray, str]:
    groups = anova.summarise(values.to_numpy(), group)
    if test == "welch":
        result, name = anova.welch_f(groups), "Welch's F test"
    else:
        result, prior = anova.moderated_f(groups)
        name = f"the moderated F test (prior df {prior.degrees:.3g}, variance {prior.variance:.3g})"
    if (untested := np.isnan(result.p)).any():
        notify(
            f"{untested.sum():,} genes, such as {values.index[untested][0]!r}, have too few values "
            "or identical replicates, so they could not be tested and are not kept. "
            "To keep them, filter by variance alone."
        )
    return result.statistic, result.p, name
