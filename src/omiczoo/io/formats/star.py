"""STAR's counts by gene, as it writes them and as the GDC serves them."""

from collections.abc import Sequence

import pandas as pd

from omiczoo.io.checks import notify
from omiczoo.io.formats.base import SAMPLE, Format
from omiczoo.validation.errors import listing

STRANDS = ("unstranded", "stranded_first", "stranded_second")
# An unstranded library has half of its reads on each strand.
_STRANDED = 0.8


def _strand(frames: Sequence[pd.DataFrame], paths: Sequence[str]) -> str:
    """STAR counts by both strands and by each, and the library's protocol decides among them."""
    chosen = {}
    for frame, path in zip(frames, paths, strict=True):
        reads = frame[list(STRANDS[1:])].sum()
        chosen[path] = str(reads.idxmax()) if reads.max() > _STRANDED * reads.sum() else STRANDS[0]
    examples = {strand: path for path, strand in chosen.items()}
    if len(examples) > 1:
        notify(
            f"The libraries differ in their strands, as {listing(examples.values())} do, so the "
            "unstranded counts were used for all. Check that they were prepared alike."
        )
        return STRANDS[0]
    if (strand := chosen[paths[0]]) != STRANDS[0]:
        notify(
            f"Over {_STRANDED:.0%} of the reads are on one strand, so STAR's stranded counts "
            f"(column {STRANDS.index(strand) + 2} of ReadsPerGene.out.tab) were used."
        )
    return strand


def _choose(frames: list[pd.DataFrame], paths: Sequence[str]) -> list[pd.DataFrame]:
    strand = _strand(frames, paths)
    return [frame[[strand]] for frame in frames]


STAR = Format(
    "STAR",
    SAMPLE,
    opening=r"N_unmapped(\t[\d.eE+]+){3}\n",
    headings=STRANDS,
    files=("*ReadsPerGene.out.tab",),
    data=("|".join(STRANDS),),
    scale="counts",
    tallies=("N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous"),
    header=lambda rows: ("gene", *STRANDS),
    choose=_choose,
)
