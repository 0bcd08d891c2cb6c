"""From a gene's isoforms and their read counts to a table of which exons go together."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from omiczoo.io.checks import notify
from omiczoo.io.data import Table
from omiczoo.io.files import PathLike, honours_encoding
from omiczoo.io.genome.gtf import read_exons
from omiczoo.io.genome.isoforms import as_isoform_counts, require_isoforms
from omiczoo.splicing.exons import Exon, distinct, internal_exons, varies
from omiczoo.validation.arguments import check_number
from omiczoo.validation.errors import InputError, listing

# An exon that more reads than this stop short of would cost the table too many of them.
_MOST_UNSPANNED = 0.2


class _Gene(NamedTuple):
    factors: list[list[Exon]]  # one exon each, or several that exclude one another
    reads: np.ndarray  # for each isoform; zero if it does not span all the factors


@honours_encoding
def exon_table(
    gtf: PathLike,
    counts: Any,
    gene: str,
    *,
    column: str | Sequence[str] | None = None,
    min_share: float = 0.05,
    segments: bool = False,
    encoding: str | None = None,
) -> Table:
    """Tabulate a gene's reads by the alternative exons that they include.

    An exon is a factor with levels 0 and 1, named by its GTF coordinates. Neighbours that no read
    has together become one factor, whose levels are the exons and "none".

    Args:
        gtf: the isoforms' exons.
        counts: full-length reads of each isoform: a Series, or a DataFrame or a file with the
            isoforms' ids first.
        gene: a `gene_id` or a `gene_name`.
        column: the column of counts, or several to add up.
        min_share: an exon is alternative if at least this share of reads have it, and lack it.
        segments: cut exons at every splice site, so that alternative donors, alternative
            acceptors and retained introns are factors too.
    """
    check_number("min_share", min_share, 0, 0.5)
    exons = _choose_gene(_counted_exons(gtf, counts, column), str(gene), str(gtf))
    if (uncounted := exons["reads"].isna()).any():
        notify(
            f"The isoforms {listing(exons['isoform'][uncounted].unique())} have no count, and were "
            "taken to have no reads. If they have, add them to the counts."
        )
    exons = exons[exons["reads"] > 0]
    factors, reads = _analyse(exons, min_share, segments)
    if not factors:
        raise InputError(
            f"The gene {gene!r} has no internal exon that {min_share:.0%} of its reads have and "
            f"{min_share:.0%} lack. Lower --min-share, try --segments, or leave out --gene to "
            "list the genes that have (`oz.spliced_genes` in Python)."
        )
    total = exons.groupby("isoform")["reads"].first().sum()
    if reads.sum() < total:
        notify(
            f"{total - reads.sum():,.0f} of the {total:,.0f} reads of {gene} start or end between "
            "its alternative exons, and were left out. A higher --min-share may keep more of them."
        )
    levels = {"|".join(exon.name for exon in factor): _levels(factor) for factor in factors}
    cells = pd.DataFrame(levels).assign(count=reads.astype(np.int64))[reads > 0]
    cells = cells.groupby(list(levels)).sum().reset_index()
    return Table(cells.astype(dict.fromkeys(levels, "category")), source=f"the exons of {gene}")


@honours_encoding
def spliced_genes(
    gtf: PathLike,
    counts: Any,
    *,
    column: str | Sequence[str] | None = None,
    min_share: float = 0.05,
    segments: bool = False,
    encoding: str | None = None,
) -> pd.DataFrame:
    """List the genes that `exon_table` can tabulate, with their `factors`, `isoforms` and `reads`.

    Genes with two factors or more come first, since only they can show an interaction, and then
    those with the most reads.
    """
    check_number("min_share", min_share, 0, 0.5)
    exons = _counted_exons(gtf, counts, column)
    rows = []
    for gene, own in exons[exons["reads"] > 0].groupby("gene"):
        if own["isoform"].nunique() > 1 and own["chromosome"].nunique() == 1:
            factors, reads = _analyse(own, min_share, segments)
            rows.append((gene, len(factors), np.count_nonzero(reads), int(reads.sum())))
    rows = sorted((row for row in rows if row[1]), key=lambda row: (row[1] < 2, -row[3]))
    return pd.DataFrame(rows, columns=["gene", "factors", "isoforms", "reads"])


def _counted_exons(gtf: PathLike, counts: Any, column: Any) -> pd.DataFrame:
    exons = read_exons(gtf)
    reads = as_isoform_counts(counts, column, set(exons["isoform"]))
    exons["reads"] = exons["isoform"].map(reads)
    require_isoforms(reads.index, exons["isoform"], str(gtf))
    return exons


def _choose_gene(exons: pd.DataFrame, gene: str, source: str) -> pd.DataFrame:
    unversioned = exons["gene"].str.replace(r"^(ENS\w+)\.\d+$", r"\1", regex=True)
    for names in (exons["gene"], exons["name"], unversioned):
        chosen = exons[names == gene]
        places = chosen[["gene", "chromosome"]].drop_duplicates()
        if len(places) == 1:
            return chosen
        if len(places) > 1:
            found = listing(places["gene"] + " on " + places["chromosome"])
            raise InputError(f"{source} has {gene!r} more than once: {found}. Keep or name one.")
    raise InputError(
        f"{source} has no gene {gene!r}. Give a gene_id or a gene_name, such as "
        f"{listing(exons['gene'].unique()[:3])}."
    )


def _analyse(exons: pd.DataFrame, min_share: float, segments: bool) -> _Gene:
    if exons.empty:
        return _Gene([], np.zeros(0))
    reads = exons.groupby("isoform")["reads"].first().to_numpy()
    candidates = internal_exons(exons, segments)

    def share(exon: Exon, weights: np.ndarray) -> float:
        return weights[exon.included].sum() / max(weights[exon.spanned].sum(), 1)

    most = _MOST_UNSPANNED * reads.sum()
    chosen = [
        e for e in candidates if varies(e, reads, min_share) and reads[~e.spanned].sum() <= most
    ]
    used = reads * np.all([exon.spanned for exon in chosen], axis=0)
    chosen = distinct(
        [exon for exon in chosen if varies(exon, used, min_share)], used > 0, segments
    )
    # With fewer exons to span, some isoforms come back.
    used = reads * np.all([exon.spanned for exon in chosen], axis=0)
    usual = [exon for exon in candidates if share(exon, used) > 0.5]
    return _Gene(_join_exclusive(chosen, usual, used > 0), used)


def _join_exclusive(exons: list[Exon], usual: list[Exon], used: np.ndarray) -> list[list[Exon]]:
    """Distant exons are left apart: that they never meet is an interaction, or chance."""
    factors: list[list[Exon]] = []
    for exon in exons:
        group = factors[-1] if factors else []
        meets = any((exon.included & other.included)[used].any() for other in group)
        if (
            not group
            or meets
            or any(group[-1].end <= e.start and e.end <= exon.start for e in usual)
        ):
            factors.append([exon])
        else:
            group.append(exon)
    return factors


def _levels(factor: list[Exon]) -> np.ndarray:
    if len(factor) == 1:
        return np.where(factor[0].included, "1", "0")
    return np.select([exon.included for exon in factor], [exon.name for exon in factor], "none")
