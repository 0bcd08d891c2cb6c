"""Stretches of a genome: loci and reads from BED or BAM, and exons from GTF.

Coordinates count from zero and exclude the end, as in BED.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from omiczoo.io.cells import clean, column_key
from omiczoo.io.files import PathLike, damage_reported, locate, open_bytes, optional, read_lines
from omiczoo.validation.errors import InputError

_BED_HEADINGS = {"start", "chromstart"}
_ATTRIBUTE = re.compile(r'\b(gene_id|gene_name|transcript_id)\s+"?([^";]+)')
# Unmapped, secondary, failing quality checks, duplicate and supplementary alignments.
_UNCOUNTED_FLAGS = 0x4 | 0x100 | 0x200 | 0x400 | 0x800
_FARTHEST = 2**40


class Read(NamedTuple):
    chromosome: str
    start: int
    end: int
    strand: str  # "+", "-", or anything else for a whole fragment or an unknown strand


def _bed_rows(path: PathLike) -> Iterator[tuple[list[str], int, int]]:
    for number, line in read_lines(path):
        cells = line.split("\t") if "\t" in line else line.split()
        try:
            start, end = int(cells[1]), int(cells[2])
        except (IndexError, ValueError):
            start = end = -1
        if line.startswith("#"):
            continue
        if 0 <= start < end < _FARTHEST:
            yield cells, start, end
        elif not _is_bed_header(cells):
            raise InputError(
                f"{path}, line {number}: {line[:60]!r} is not BED. Give a chromosome, a start and "
                "a greater end, separated by tabs."
            )


def _is_bed_header(cells: list[str]) -> bool:
    named = len(cells) > 1 and column_key(cells[1]) in _BED_HEADINGS
    return named or not cells or cells[0].startswith(("track", "browser"))


def read_loci(path: PathLike) -> pd.DataFrame:
    """Return `chromosome`, `start` and `end`, indexed by the BED's names if all are distinct."""
    rows = [(clean(c[0]), start, end, clean("".join(c[3:4]))) for c, start, end in _bed_rows(path)]
    if not rows:
        raise InputError(f"{path} has no loci. Check that it is the right file.")
    loci = pd.DataFrame(rows, columns=["chromosome", "start", "end", "id"])
    if not loci["id"].is_unique or loci["id"].isin(["", "."]).any():
        loci["id"] = [f"{chromosome}:{start}-{end}" for chromosome, start, end, _ in rows]
    return loci.set_index("id")


def read_alignments(path: PathLike, min_quality: int) -> Iterator[Read]:
    """Yield each read of a BAM, SAM, BED or tagAlign file. A pair of mates is one fragment."""
    source, _ = locate(path)
    with open_bytes(source) as stream:
        signature = stream.peek(4)[:4]
    if signature == b"CRAM":
        raise InputError(f"{source} is CRAM. Convert it to BAM with `samtools view -b`.")
    if signature in (b"BAM\x01", b"@HD\t", b"@SQ\t", b"@PG\t"):
        return _bam_reads(source, min_quality)
    return (
        Read(cells[0].strip(), start, end, cells[5].strip() if len(cells) > 5 else ".")
        for cells, start, end in _bed_rows(source)
    )


def _bam_reads(path: str, min_quality: int) -> Iterator[Read]:
    pysam = optional("pysam", "bam", f"Reading {path}")
    verbosity = pysam.set_verbosity(0)  # its own messages would repeat ours
    try:
        with damage_reported(path, ValueError), pysam.AlignmentFile(path) as file:
            for read in file.fetch(until_eof=True):
                if not read.flag & _UNCOUNTED_FLAGS and read.mapping_quality >= min_quality:
                    yield from _fragment(read)
    finally:
        pysam.set_verbosity(verbosity)


def _fragment(read: Any) -> Iterator[Read]:
    if read.is_paired and read.is_read2 and not read.mate_is_unmapped:
        return  # the first mate stands for both
    if read.is_proper_pair and read.template_length:
        start = min(read.reference_start, read.next_reference_start)
        yield Read(read.reference_name, start, start + abs(read.template_length), ".")
    elif read.reference_end is not None:
        strand = "-" if read.is_reverse else "+"
        yield Read(read.reference_name, read.reference_start, read.reference_end, strand)


def read_exons(path: PathLike) -> pd.DataFrame:
    """Return a GTF's exons: `gene`, `name`, `isoform`, `chromosome`, `start` and `end`."""
    rows = []
    for number, line in read_lines(path):
        if line.startswith(("#", "track", "browser")):
            continue
        cells = line.split("\t") if "\t" in line else line.split(None, 8)
        if len(cells) < 9 or cells[2].strip().lower() == "exon":
            rows.append(_exon(cells, f"{path}, line {number}"))
    if not rows:
        raise InputError(f"{path} has no 'exon' lines. Give the GTF file of the isoforms.")
    return pd.DataFrame(rows, columns=["gene", "name", "isoform", "chromosome", "start", "end"])


def _exon(cells: list[str], place: str) -> tuple[str, str, str, str, int, int]:
    try:
        start, end = int(cells[3]) - 1, int(cells[4])
        # A spreadsheet doubles the quotation marks.
        tags = {k: v.strip() for k, v in _ATTRIBUTE.findall(cells[8].replace('""', '"'))}
        names = tags["gene_id"], tags.get("gene_name", ""), tags["transcript_id"]
        if 0 <= start < end < _FARTHEST:
            return *names, cells[0].strip(), start, end
    except (IndexError, KeyError, ValueError):
        pass
    raise InputError(
        f"{place} is not GTF. An exon needs nine columns, a start no later than its end, a gene_id "
        "and a transcript_id. Convert GFF3 with `gffread -T`."
    )
