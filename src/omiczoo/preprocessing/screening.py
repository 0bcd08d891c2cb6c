"""Normalise an expression matrix, and keep the genes that are worth clustering."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from omiczoo.io.checks import notify
from omiczoo.io.coerce import as_matrix
from omiczoo.io.data import Matrix
from omiczoo.io.screened import Rule, Screened
from omiczoo.preprocessing import normalise
from omiczoo.preprocessing.samples import check_samples
from omiczoo.preprocessing.scale import Scale, to_log_scale
from omiczoo.preprocessing.selection import Selection, Selector
from omiczoo.validation.arguments import check_choice, check_number, whole_number
from omiczoo.validation.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Screening:
    """What `screen` returns.

    Attributes:
        matrix: the kept genes, transformed, in their original order and with the sample sheet.
            It remembers the screen, so that MIX_L's test of differences can allow for it.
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
    block: str | None = None,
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
        block: the sheet's column of donors or batches, each of which may shift a gene.
        log_cpm: convert counts to log2 counts per million. By default, if they look like counts.
            Other unlogged values become logarithms too, as the matrix's `scale` says.
        min_count: with log CPM, drop genes that reach this count, at the median library size, in
            fewer samples than the smallest condition has.
        quantile: give all samples the same distribution.
        test: the "moderated" or the "welch" F test, or "none".
        fdr: keep genes whose Benjamini-Hochberg adjusted p-value is at most this.
        min_variance: keep genes whose variance over the samples is above this.
        top: keep at most this many, by p-value or, with no test, by variance.
        centre: subtract each kept gene's mean, so that genes cluster by shape and not by
            abundance. By default, if logarithms were taken.
    """
    check_choice("test", test, ("moderated", "welch", "none"))
    check_number("fdr", fdr, 0, 1)
    check_number("min_count", min_count)
    check_number("min_variance", min_variance)
    if top is not None:
        whole_number("top", top)
    matrix = as_matrix(data, samples)
    names = [condition] if isinstance(condition, str) else list(condition)
    check_samples(matrix, names)
    group, blocks = _group_numbers(matrix, names, test), _block_numbers(matrix, block, test)
    smallest = 1 if test == "none" else int(np.bincount(group).min())
    values, scale, steps = _normalise(matrix, log_cpm, min_count, smallest, quantile)

    rule = Rule(test, float(fdr), float(min_variance), top and int(top))
    selector = Selector(values.to_numpy(), blocks, rule)
    selection = selector.select(group)
    tests = pd.DataFrame({"mean": values.mean(axis=1), "variance": selector.variance})
    varying = np.sum(selector.variance > min_variance)
    steps.append(f"{varying:,} genes have a variance above {min_variance:g}.")
    if selection.test is not None:
        tests = tests.assign(f=selection.test.statistic, p=selection.test.p, fdr=selection.fdr)
        _check_tested(tests, block)
        steps.append(_describe_test(selection, group.max() + 1, fdr, block))
    if not selection.kept.any():
        raise InputError(
            f"No gene of {matrix.source} passes. {' '.join(steps)} Loosen the filters, or take the "
            "best genes with --fdr 1 --top N (fdr=1, top=N in Python)."
        )
    kept, centre = values[selection.kept], scale.kind != "log" if centre is None else centre
    if centre:
        kept = kept.sub(kept.mean(axis=1), axis=0)
        steps.append("Centred each gene on its mean.")
    steps.append(f"Kept {len(kept):,} of {len(matrix.values):,} genes.")
    tests = tests.reindex(matrix.values.index).assign(kept=matrix.values.index.isin(kept.index))
    screened = Matrix(
        kept,
        matrix.samples,
        scale="log",
        source=f"the screened genes of {matrix.source}",
        _screened=Screened(values, selection.kept, group, blocks, rule, bool(centre)),
    )
    return Screening(screened, tests, tuple(steps))


def _normalise(
    matrix: Matrix, log_cpm: bool | None, min_count: float, among: int, quantile: bool
) -> tuple[pd.DataFrame, Scale, list[str]]:
    """The genes that can be tested, on a log scale. No step looks at a sample's condition."""
    if log_cpm or (log_cpm is not None and matrix.scale in ("auto", "counts")):
        matrix = replace(matrix, scale="counts" if log_cpm else "log")
    logs, scale = to_log_scale(matrix, announce=False)
    values, steps = logs.values, [str(scale)]
    if scale.kind == "counts":
        counts = matrix.values.to_numpy()
        values = values[normalise.expressed(counts, np.nansum(counts, axis=0), min_count, among)]
        if values.empty:
            raise InputError(
                f"No gene of {matrix.source} has {min_count:g} reads in {among} samples. "
                "Lower --min-count (min_count= in Python)."
            )
        steps.append(f"Took log2 CPM of the {len(values):,} genes with enough reads.")
    if quantile:
        values = pd.DataFrame(
            normalise.quantile_normalise(values.to_numpy()), values.index, values.columns
        )
        steps.append("Normalised the samples' quantiles.")
    return values, scale, steps


def _group_numbers(matrix: Matrix, names: list[str], test: str) -> np.ndarray:
    if test == "none":
        return np.zeros(matrix.values.shape[1], int)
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


def _block_numbers(matrix: Matrix, block: str | None, test: str) -> np.ndarray:
    if block is None:
        return np.zeros(matrix.values.shape[1], int)
    if test != "moderated":
        raise InputError(
            f"Only the moderated test takes a block. Leave out block or test={test!r}."
        )
    return pd.factorize(matrix.factor(block)[matrix.values.columns], sort=True)[0]


def _check_tested(tests: pd.DataFrame, block: str | None) -> None:
    untested = tests.index[tests["p"].isna()]
    if block and len(untested) == len(tests):
        raise InputError(
            f"Once {block!r} is allowed for, nothing is left to test the conditions with. Each "
            "block needs samples of several conditions: check the sheet, or leave out the block."
        )
    if len(untested):
        notify(
            f"{len(untested):,} genes, such as {untested[0]!r}, have too few values "
            "or identical replicates, so they could not be tested and are not kept. "
            "To keep them, filter by variance alone."
        )


def _describe_test(selection: Selection, conditions: int, fdr: float, block: str | None) -> str:
    name = "Welch's F test"
    if (prior := selection.prior) is not None:
        name = f"the moderated F test (prior df {prior.degrees:.3g}, variance {prior.variance:.3g})"
    return (
        f"{selection.passing.sum():,} of them differ between the {conditions} conditions at an FDR "
        f"of {fdr:g}, by {name}{f', within each {block}' if block else ''}."
    )
