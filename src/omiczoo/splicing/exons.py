"""A gene's internal exons, and what each of its isoforms says of them."""

from typing import NamedTuple

import numpy as np
import pandas as pd


class Exon(NamedTuple):
    start: int
    end: int
    included: np.ndarray  # for each isoform: has it any part of the exon?
    spanned: np.ndarray  # for each isoform: does it reach the exon at all?

    @property
    def name(self) -> str:
        return f"e{self.start + 1}_{self.end}"


def internal_exons(exons: pd.DataFrame, segments: bool) -> list[Exon]:
    """Every internal exon or segment, in genomic order. Transcripts' ends are not splice sites."""
    isoform, _ = pd.factorize(exons["isoform"], sort=True)
    starts, ends = exons["start"].to_numpy(), exons["end"].to_numpy()
    first, last = np.full(isoform.max() + 1, ends.max()), np.zeros(isoform.max() + 1, int)
    np.minimum.at(first, isoform, starts)
    np.maximum.at(last, isoform, ends)
    opens, closes = starts > first[isoform], ends < last[isoform]
    if segments:
        sites = np.union1d(starts[opens], ends[closes])
        spans = np.column_stack([sites[:-1], sites[1:]])
    else:
        spans = np.unique(np.column_stack([starts, ends])[opens & closes], axis=0)
    found = []
    for start, end in spans:
        included = np.bincount(isoform, (starts < end) & (ends > start)) > 0
        found.append(Exon(int(start), int(end), included, (first < end) & (last > start)))
    return found


def distinct(exons: list[Exon], used: np.ndarray, segments: bool) -> list[Exon]:
    """Overlapping forms that the same isoforms have are one exon, which the longest stands for."""
    kept: list[Exon] = []
    for exon in exons if segments else sorted(exons, key=lambda exon: exon.start - exon.end):
        for at, other in enumerate(kept):
            touching = exon.start <= other.end and other.start <= exon.end
            if (
                touching
                and (exon.included == other.included)[used & exon.spanned & other.spanned].all()
            ):
                kept[at] = other._replace(end=exon.end) if segments else other
                break
        else:
            kept.append(exon)
    return sorted(kept, key=lambda exon: exon[:2])


def varies(exon: Exon, reads: np.ndarray, min_share: float) -> bool:
    """Among the reads that reach it. One that ends early neither has an exon nor skips it."""
    having, lacking = reads[exon.included].sum(), reads[exon.spanned & ~exon.included].sum()
    return bool(min(having, lacking) >= max(1, min_share * (having + lacking) - 1e-9))
