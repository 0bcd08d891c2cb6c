"""Test every pair of alternative exons in every gene."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from omiczoo.execution.resources import make_run
from omiczoo.inference.loglinear.fourfold import Fitted, fit_tables
from omiczoo.inference.loglinear.independence import log_odds_ratio, odds_ratio_interval
from omiczoo.io.checks import notify
from omiczoo.io.data import Matrix
from omiczoo.io.files import PathLike, honours_encoding
from omiczoo.io.genome.gtf import read_exons
from omiczoo.io.genome.isoforms import as_library_counts, require_isoforms
from omiczoo.io.sheet import match_names, name_samples, read_sheet
from omiczoo.preprocessing.anova import benjamini_hochberg
from omiczoo.splicing.differences import compare_conditions
from omiczoo.splicing.result import Coupling
from omiczoo.splicing.tabulation import Counted, count_genes
from omiczoo.validation.arguments import check_number, whole_number
from omiczoo.validation.errors import InputError, listing, noticing


@honours_encoding
def exon_coupling(
    gtf: PathLike,
    counts: Any,
    *,
    samples: Any = None,
    condition: str = "condition",
    column: str | Sequence[str] | None = None,
    min_reads: int = 20,
    min_share: float = 0.05,
    segments: bool = False,
    fdr: float = 0.05,
    device: str | None = None,
    encoding: str | None = None,
) -> Coupling:
    """Find the exons that are spliced together in any gene, and those that differ by condition.

    Args:
        gtf: the isoforms' exons.
        counts: full-length reads of each isoform, with a column for each library.
        samples: a sheet of the libraries. With it, conditions are compared.
        condition: the sheet's column in which replicates agree.
        column: the columns of counts to use, each as a library. By default, all.
        min_reads: that must reach an exon, or both of a pair.
        min_share, segments: as in `exon_table`.
        fdr: the false discovery rate of the findings, over all genes.
        device: "cpu", "gpu", or one device such as "gpu:1".
    """
    check_number("min_share", min_share, 0, 0.5)
    check_number("fdr", fdr, 0, 1)
    whole_number("min_reads", min_reads)
    run = make_run(seed=0, device=device).alone
    with noticing() as notices:
        exons = read_exons(gtf)
        reads = as_library_counts(counts, column, set(exons["isoform"]))
        require_isoforms(reads.index, exons["isoform"], str(gtf))
        if (lost := reads[~reads.index.isin(exons["isoform"])].sum(axis=1)).any():
            notify(
                f"{gtf} lacks {np.count_nonzero(lost):,} of the counted isoforms, such as "
                f"{lost.idxmax()!r}. Their {lost.sum():,.0f} reads were left out."
            )
        conditions = None if samples is None else _conditions(reads, samples, condition)
        reads = reads if conditions is None else reads[conditions.index]
        counted = count_genes(exons, reads, min_share, min_reads, segments)
    if counted.exons.empty:
        raise InputError(
            f"No gene has an internal exon that {min_reads} reads reach, {min_share:.0%} of them "
            "with it and as many without. Lower --min-reads or --min-share, or try --segments."
        )
    with run.scope():
        fitted, indirect = (
            fit_tables(counted.tables, run),
            (counted.pairs["given"] != "").to_numpy(),
        )
        p = np.array(fitted.p, float)
        # Two exons that each follow a third more closely must also go together within its levels.
        p[indirect] = np.maximum(p[indirect], fit_tables(counted.given[indirect], run).p)
    ratio, (lower, upper) = log_odds_ratio(counted.tables), odds_ratio_interval(counted.tables)
    pairs = counted.pairs.assign(
        reads=counted.tables.sum(axis=(1, 2, 3)).astype(int),
        relation=np.select([ratio > 0, ratio <= 0], ["co-occur", "exclude"], ""),
        log_odds_ratio=ratio,
        lower=lower,
        upper=upper,
        p=p,
        fdr=benjamini_hochberg(p),
    )
    totals = counted.singles.sum(axis=1)
    singles = counted.exons.assign(
        reads=totals.sum(axis=1).astype(int), inclusion=totals[:, 1] / totals.sum(axis=1)
    )
    names = exons.groupby("gene")["name"].first()

    def finished(table: pd.DataFrame) -> pd.DataFrame:
        table.insert(1, "name", table["gene"].map(names).astype(object))
        return (
            table.sort_values(["p", "reads"], ascending=[True, False], ignore_index=True)
            if "p" in table
            else table
        )

    differences = (
        None if conditions is None else finished(_differences(counted, fitted, conditions))
    )
    return Coupling(finished(pairs), finished(singles), differences, fdr, tuple(notices))


def _conditions(reads: pd.DataFrame, samples: Any, condition: str) -> pd.Series:
    sheet = name_samples(read_sheet(samples), reads.columns).frame
    sheet.index = match_names(sheet.index, reads.columns)
    if len(absent := sheet.index.difference(reads.columns)):
        raise InputError(
            f"The counts have no column for {listing(absent)}, only {listing(reads.columns, 12)}. "
            "Use the same names in the sheet."
        )
    if len(spare := reads.columns.difference(sheet.index)):
        notify(f"The sheet does not list {listing(spare)}, so those counts were left out.")
    conditions = Matrix(reads[sheet.index], sheet).factor(condition)
    if (conditions.value_counts() > 1).sum() < 2:
        raise InputError(
            f"Comparing by {condition!r} takes two conditions with two libraries each, to tell a "
            "difference from the spread of replicates. Without a sheet, coupling is still tested."
        )
    if len(single := conditions[~conditions.duplicated(keep=False)]):
        notify(f"{listing(single)} has no replicate, and takes no part in the comparison.")
    return conditions


def _differences(counted: Counted, fitted: Fitted, conditions: pd.Series) -> pd.DataFrame:
    codes, names = pd.factorize(conditions)
    reached, included = counted.singles.sum(axis=2), counted.singles[..., 1]
    share = included.sum(axis=1, keepdims=True) / reached.sum(axis=1, keepdims=True)
    exons = counted.exons.rename(columns={"exon": "first"}).assign(
        second="",
        kind="inclusion",
        reads=reached.sum(axis=1),
        p=compare_conditions(included - reached * share, reached * share * (1 - share), codes),
    )
    pairs = counted.pairs[["gene", "first", "second"]].assign(
        kind="coupling",
        reads=counted.tables.sum(axis=(1, 2, 3)),
        p=compare_conditions(np.asarray(fitted.residual), np.asarray(fitted.variance), codes),
    )
    for table in (exons, pairs):
        table["fdr"] = benjamini_hochberg(table["p"].to_numpy())
    for code, name in enumerate(names):
        own = codes == code
        with np.errstate(invalid="ignore"):
            exons[f"in {name}"] = included[:, own].sum(axis=1) / reached[:, own].sum(axis=1)
        pairs[f"in {name}"] = log_odds_ratio(counted.tables[:, own])
    return pd.concat([exons, pairs] if len(pairs) else [exons]).astype({"reads": int})
