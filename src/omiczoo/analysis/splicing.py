"""From a gene's isoforms and their read counts to a table of which exons go together."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from omiczoo.io.checks import notify
from omiczoo.io.data import Table
from omiczoo.io.files import PathLike, honours_encoding
from omiczoo.io.genome.gtf import read_exons
from omiczoo.io.genome.isoforms import as_isoform_counts
from omiczoo.validation.arguments import check_number
from omiczoo.validation.errors import InputError, listing

# An exon that more reads than this stop short of would cost the table too many of them.
_MOST_UNSPANNED = 0.2


class _Exon(NamedTuple):
    start: int
    end: int
    included: np.ndarray  # for each isoform: has it any part of the exon?
    spanned: np.ndarray  # for each isoform: does it reach the exon at all?

    @property
    def name(self) -> str:
        return f"e{self.start + 1}_{self.end}"


class _Gene(NamedTuple):
    factors: list[list[_Exon]]  # one exon each, or several that exclude one another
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
    if exons["reads"].isna().all():
        raise InputError(
            f"The counts are of {listing(reads.index, 3)}, but the isoforms of {gtf} are "
            f"{listing(exons['isoform'].unique(), 3)}. Use the GTF's transcript_id in both."
        )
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
    candidates = _candidates(exons, segments)

    def share(exon: _Exon, weights: np.ndarray) -> float:
        return weights[exon.included].sum() / max(weights[exon.spanned].sum(), 1)

    def varies(exon: _Exon, weights: np.ndarray) -> bool:
        having, lacking = weights[exon.included].sum(), weights[exon.spanned & ~exon.included].sum()
        return min(having, lacking) >= max(1, min_share * (having + lacking) - 1e-9)

    most = _MOST_UNSPANNED * reads.sum()
    chosen = [e for e in candidates if varies(e, reads) and reads[~e.spanned].sum() <= most]
    used = reads * np.all([exon.spanned for exon in chosen], axis=0)
    chosen = _distinct([exon for exon in chosen if varies(exon, used)], used > 0, segments)
    # With fewer exons to span, some isoforms come back.
    used = reads * np.all([exon.spanned for exon in chosen], axis=0)
    usual = [exon for exon in candidates if share(exon, used) > 0.5]
    return _Gene(_join_exclusive(chosen, usual, used > 0), used)


def _candidates(exons: pd.DataFrame, segments: bool) -> list[_Exon]:
    """Every internal exon or segment, in genomic order. Transcripts' ends are not splice sites."""
    isoform, _ = pd.factorize(exons["isoform"], sort=True)
    starts, ends = exons["start"].to_numpy(), exons["end"].to_numpy()
    first = exons.groupby("isoform")["start"].min().to_numpy()
    last = exons.groupby("isoform")["end"].max().to_numpy()
    opens, closes = starts > first[isoform], ends < last[isoform]
    if segments:
        sites = np.union1d(starts[opens], ends[closes])
        spans = np.column_stack([sites[:-1], sites[1:]])
    else:
        spans = np.unique(np.column_stack([starts, ends])[opens & closes], axis=0)
    found = []
    for start, end in spans:
        included = np.bincount(isoform, (starts < end) & (ends > start)) > 0
        found.append(_Exon(int(start), int(end), included, (first < end) & (last > start)))
    return found


def _distinct(exons: list[_Exon], used: np.ndarray, segments: bool) -> list[_Exon]:
    """Overlapping forms that the same isoforms have are one exon, which the longest stands for."""
    kept: list[_Exon] = []
    for exon in exons if segments else sorted(exons, key=lambda exon: exon.start - exon.end):
        for at, other in enumerate(kept):
            touching = exon.start <= other.end and other.start <= exon.end
            if touching and (exon.included == other.included)[used].all():
                kept[at] = other._replace(end=exon.end) if segments else other
                break
        else:
            kept.append(exon)
    return sorted(kept, key=lambda exon: exon[:2])


def _join_exclusive(exons: list[_Exon], usual: list[_Exon], used: np.ndarray) -> list[list[_Exon]]:
    """Distant exons are left apart: that they never meet is an interaction, or chance."""
    factors: list[list[_Exon]] = []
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


def _levels(factor: list[_Exon]) -> np.ndarray:
    if len(factor) == 1:
        return np.where(factor[0].included, "1", "0")
    return np.select([exon.included for exon in factor], [exon.name for exon in factor], "none")
