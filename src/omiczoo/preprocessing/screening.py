"""Normalise an expression matrix, and keep the genes that are worth clustering."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from omiczoo.io.atomic import finish_replacing, replacing
from omiczoo.io.checks import notify
from omiczoo.io.coerce import as_matrix
from omiczoo.io.data import Matrix
from omiczoo.io.screened import ANNOTATION, Rule, Screened, write_screened
from omiczoo.io.write import write_data, write_tsv
from omiczoo.preprocessing.depth import Normalisation
from omiczoo.preprocessing.design import Design, as_names, make_design
from omiczoo.preprocessing.intake import take_in
from omiczoo.preprocessing.linear import span, voom_weights
from omiczoo.preprocessing.normalise import expressed, quantile_normalise
from omiczoo.preprocessing.scale import Scale, to_log_scale
from omiczoo.preprocessing.selection import Selection, Selector
from omiczoo.preprocessing.strata import with_subjects
from omiczoo.results.folder import check_destination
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
        samples: the checks of each sample and, for counts, its `library_size` and `factor`.
    """

    matrix: Matrix
    tests: pd.DataFrame
    steps: tuple[str, ...]
    samples: pd.DataFrame

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write the folder that `omiczoo screen` does, whole or not at all."""
        folder, matrix = Path(path).expanduser(), self.matrix
        check_destination(folder, force=force)
        finish_replacing(folder)
        with replacing(folder, outdated=[ANNOTATION]) as staging:
            write_data(matrix, staging, "expression")
            if matrix.annotation is not None:
                notes = matrix.annotation.drop(columns="id", errors="ignore")
                write_tsv(notes.rename_axis("id").reset_index(), staging / ANNOTATION)
            write_tsv(self.tests.reset_index(), staging / "tests.tsv")
            write_tsv(self.samples.reset_index(), staging / "sample_checks.tsv")
            if matrix._screened:
                write_screened(matrix._screened, staging)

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
    formula: str | None = None,
    term: str | None = None,
    subject: str | None = None,
    normalise: str = "tmm",
    size_factors: str | None = None,
    spike_ins: str | None = None,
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
        formula: the design in R's notation, such as "~ donor + treatment * hour", in place of
            `condition`.
        term: the formula's term or terms that are tested. By default, its last.
        subject: the sheet's column of animals or people that are measured again and again.
        normalise: how counts are scaled between samples: "tmm", "ratios" for the median of ratios,
            "total" or "none". With "tmm", factors that came with the counts are used instead.
        size_factors: the sheet's column of library sizes, size factors or spike-in reads.
        spike_ins: how the ids of spike-ins start, such as "ERCC-". Their totals scale the counts.
    """
    check_choice("test", test, ("moderated", "welch", "none"))
    check_number("fdr", fdr, 0, 1)
    check_number("min_count", min_count)
    check_number("min_variance", min_variance)
    if top is not None:
        whole_number("top", top)
    normalisation = Normalisation(
        normalise=normalise, size_factors=size_factors, spike_ins=spike_ins
    )
    normalisation._check_normalisation()
    matrix, names = as_matrix(data, samples), as_names(condition)
    if log_cpm or (log_cpm is not None and matrix.scale in ("auto", "counts")):
        matrix = replace(matrix, scale="counts" if log_cpm else "log")
    choices = {"block": block, "formula": formula, "term": term, "subject": subject}
    if test != "moderated" and (
        given := [name for name, value in choices.items() if value is not None]
    ):
        raise InputError(
            f"Only the moderated test takes a {given[0]}. Leave out {given[0]} or test={test!r}."
        )
    if formula is not None:
        names = make_design(matrix, names, **choices).replicates
    matrix, checks = take_in(matrix, names, normalisation)
    design = None if test == "none" else _checked_design(matrix, names, test, choices)
    constant = span(np.ones((matrix.values.shape[1], 1)))
    full, null = (design.full, design.null) if design else (constant, constant)
    values, scale, steps = tested_values(
        matrix, min_count, design.smallest if design else 1, quantile
    )

    rule, subjects, weights = (
        Rule(test, float(fdr), float(min_variance), top and int(top)),
        design.subject if design else None,
        None,
    )
    if scale.kind == "counts" and test == "moderated":
        sizes = pd.Series(scale.library_sizes)[values.columns].to_numpy()
        weights = voom_weights(values.to_numpy(), sizes, with_subjects(full, subjects))
    selector = Selector(values.to_numpy(), rule, subjects, weights)
    selection = selector.select(full, null, design.coefficients if design else None)
    tests = pd.DataFrame({"mean": values.mean(axis=1), "variance": selector.variance})
    varying = np.sum(selector.variance > min_variance)
    steps.append(f"{varying:,} genes have a variance above {min_variance:g}.")
    if design and selection.test is not None:
        tests = tests.assign(f=selection.test.statistic, p=selection.test.p, fdr=selection.fdr)
        _check_tested(tests, subject)
        steps += [
            _describe_test(selection, design, fdr, weights is not None, subject),
            *design.remarks(),
        ]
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
    if (symbols := matrix._symbols) is not None:
        tests["symbol"] = symbols
    columns = (design.columns(design.tested), null) if design else (constant, constant)
    screened = Matrix(
        kept,
        matrix.samples,
        annotation=None if matrix.annotation is None else matrix.annotation.loc[kept.index],
        scale="log",
        source=f"the screened genes of {matrix.source}",
        _screened=Screened(values, selection.kept, *columns, subjects, rule, bool(centre)),
    )
    return Screening(screened, tests, tuple(steps), checks)


def tested_values(
    matrix: Matrix, min_count: float, among: int, quantile: bool = False
) -> tuple[pd.DataFrame, Scale, list[str]]:
    """The genes that can be tested, on a log scale. No step looks at a sample's condition."""
    logs, scale = to_log_scale(matrix, announce=False)
    values, steps = logs.values, [str(scale)]
    if scale.kind == "counts":
        counts, sizes = (
            matrix.values.to_numpy(),
            pd.Series(scale.library_sizes)[values.columns].to_numpy(),
        )
        values = values[expressed(counts, sizes, min_count, among)]
        if values.empty:
            raise InputError(
                f"No gene of {matrix.source} has {min_count:g} reads in {among} samples. "
                "Lower --min-count (min_count= in Python)."
            )
        steps.append(f"Took log2 CPM of the {len(values):,} genes with enough reads.")
    if quantile:
        values = pd.DataFrame(quantile_normalise(values.to_numpy()), values.index, values.columns)
        steps.append("Normalised the samples' quantiles.")
    return values, scale, steps


def _checked_design(matrix: Matrix, names: list[str], test: str, choices: dict[str, Any]) -> Design:
    remedy = (
        "Name the sheet's columns in which replicates agree with --condition, or filter by "
        "variance alone with --test none (condition= and test= in Python)."
    )
    if matrix.samples is None or not names:
        raise InputError(f"The {test} F test needs a sample sheet with conditions. {remedy}")
    try:
        for name in names:
            matrix.factor(name)
    except InputError as error:
        raise InputError(f"{error} {remedy}") from None
    design = make_design(matrix, names, **choices)
    if len(design.full) == design.full.shape[1] or (test == "welch" and design.smallest < 2):
        where = "every condition" if test == "welch" else "at least one condition"
        fewer = " With a formula, use fewer terms." * bool(choices["formula"])
        raise InputError(f"The {test} F test needs replicates in {where}. {remedy}{fewer}")
    return design


def _check_tested(tests: pd.DataFrame, subject: str | None) -> None:
    untested = tests.index[tests["p"].isna()]
    if subject and len(untested) == len(tests):
        raise InputError(
            f"Once {subject!r} is allowed for, there are no replicates to test with. Each "
            "condition needs several subjects: check the sheet."
        )
    if len(untested):
        notify(
            f"{len(untested):,} genes, such as {untested[0]!r}, have too few values "
            "or identical replicates, so they could not be tested and are not kept. "
            "To keep them, filter by variance alone."
        )


def _describe_test(
    selection: Selection, design: Design, fdr: float, weighted: bool, subject: str | None
) -> str:
    name = "Welch's F test"
    if (prior := selection.prior) is not None:
        name = f"the moderated F test (prior df {prior.degrees:.3g}, variance {prior.variance:.3g})"
    tested, adjusted = (
        " + ".join(term.name for term in terms) for terms in (design.tested, design.adjusted)
    )
    return (
        f"{selection.passing.sum():,} of them differ with {tested} at an FDR of {fdr:g}, by {name}"
        + " with voom's weights" * weighted
        + f", adjusted for {adjusted}" * bool(adjusted)
        + f", with repeated measures of each {subject}" * bool(subject)
        + "."
    )
