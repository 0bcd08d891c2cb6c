"""Stretches of a genome: loci and reads from BED or BAM, and exons from GTF.

Coordinates count from zero and exclude the end, as in BED.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from omiczoo.io.cells import clean, column_key
from omiczoo.io.files import (
    PathLike,
    damage_reported,
    locate,
    open_bytes,
    optional,
    read_lines,
    rereadable,
)
from omiczoo.io.formats import READS, by_opening
from omiczoo.validation.errors import InputError

FRAGMENT = "="  # in place of the strand of a pair of mates

_BED_HEADINGS = {"start", "chromstart", "start1"}
_ATTRIBUTE = re.compile(r'(\w+)\s+(?:"([^"]*)"|([^;]*))')
# Unmapped, failing quality checks and duplicate; secondary and supplementary.
_UNCOUNTED_FLAGS, _EXTRA_ALIGNMENT_FLAGS = 0x4 | 0x200 | 0x400, 0x100 | 0x800
_FARTHEST = 2**40
# Mates that are farther apart are not the ends of one fragment.
_LONGEST_FRAGMENT = 10_000


class Read(NamedTuple):
    chromosome: str
    start: int
    end: int
    strand: str  # "+", "-", FRAGMENT, or anything else if it is unknown


def _bed_rows(path: PathLike, source: str) -> Iterator[tuple[list[str], int, int]]:
    for number, line in read_lines(path):
        cells = line.split("\t") if "\t" in line else line.split()
        if line.startswith("#"):
            continue
        if cells[1:2] == ["-1"] and _is_pair(cells):  # BEDPE, whose first mate is unmapped
            cells[:6], cells[8:10] = cells[3:6] + cells[:3], cells[9:7:-1]
            if cells[1] == "-1":
                continue
        try:
            start, end = int(cells[1]), int(cells[2])
        except (IndexError, ValueError):
            start = end = -1
        if 0 <= start <= end < _FARTHEST:
            yield cells, start, end
        elif not _is_bed_header(cells):
            raise InputError(
                f"{source}, line {number}: {line[:60]!r} is not BED. Give a chromosome, a start "
                "and an end that is no smaller, separated by tabs. SAM needs its header."
            )


def _is_pair(cells: list[str]) -> bool:
    """BEDPE has the second mate's end where BED has a strand."""
    return len(cells) > 5 and all(cell.strip().lstrip("-").isdecimal() for cell in cells[5:3:-1])


def _is_bed_header(cells: list[str]) -> bool:
    named = len(cells) > 1 and column_key(cells[1]) in _BED_HEADINGS
    return named or not cells or cells[0].startswith(("track", "browser"))


def read_loci(path: PathLike) -> pd.DataFrame:
    """Return `chromosome`, `start` and `end`, indexed by the BED's names if all are distinct."""
    rows = []
    for cells, start, end in _bed_rows(path, str(path)):
        if _is_pair(cells) and cells[3] == cells[0]:
            raise InputError(f"{path} is BEDPE. Give the loci as BED, with one on each line.")
        rows.append((clean(cells[0]), start, end, clean("".join(cells[3:4]))))
    if not rows:
        raise InputError(f"{path} has no loci. Check that it is the right file.")
    loci = pd.DataFrame(rows, columns=["chromosome", "start", "end", "id"])
    if not loci["id"].is_unique or loci["id"].isin(["", "."]).any():
        loci["id"] = [f"{chromosome}:{start}-{end}" for chromosome, start, end, _ in rows]
    return loci.set_index("id")


def read_alignments(path: PathLike, min_quality: int) -> Iterator[Read]:
    """Yield each read of a BAM, SAM, BED, BEDPE or tagAlign file. A pair of mates counts once."""
    source, _ = locate(path)
    with rereadable(source) as path:
        with open_bytes(path) as stream:
            signature = stream.read(4)
        if signature == b"CRAM":
            raise InputError(f"{source} is CRAM. Convert it to BAM with `samtools view -b`.")
        if signature == b"BAM\x01" or by_opening(signature.decode("latin-1"), READS):
            yield from _bam_reads(path, source, min_quality)
        else:
            yield from (_bed_read(*row) for row in _bed_rows(path, source))


def _bed_read(cells: list[str], start: int, end: int) -> Read:
    chromosome, strand = cells[0].strip(), cells[5].strip() if len(cells) > 5 else "."
    if strand in ("+", "-", ".") or not _is_pair(cells):
        return Read(chromosome, start, max(end, start + 1), strand)  # a cut site is one base
    strands = [*map(str.strip, cells[8:10]), ".", "."]
    first = Read(chromosome, start, end, strands[0])
    second = Read(cells[3].strip(), int(cells[4]), int(cells[5]), strands[1])
    low, high = min(start, second.start), max(end, second.end)
    if second.chromosome == chromosome and low >= 0 and high - low <= _LONGEST_FRAGMENT:
        return Read(chromosome, low, high, FRAGMENT)
    return min(first, second) if second.start >= 0 else first


def _bam_reads(path: str, source: str, min_quality: int) -> Iterator[Read]:
    pysam = optional("pysam", "bam", f"Reading {source}")
    verbosity = pysam.set_verbosity(0)  # its own messages would repeat ours
    try:
        with damage_reported(source, ValueError), pysam.AlignmentFile(path) as file:
            yield from _once_per_pair(file.fetch(until_eof=True), min_quality)
    finally:
        pysam.set_verbosity(verbosity)


def _once_per_pair(alignments: Iterator[Any], min_quality: int) -> Iterator[Read]:
    """A pair counts if either mate passes: as its fragment, or else as the leftmost that does."""
    counted: set[int] = set()
    waiting: dict[int, Read | None] = {}
    for alignment in alignments:
        if alignment.flag & _EXTRA_ALIGNMENT_FLAGS:
            continue
        passes = not alignment.flag & _UNCOUNTED_FLAGS and alignment.mapping_quality >= min_quality
        read = _span(alignment) if passes else None
        if alignment.is_paired and not (alignment.mate_is_unmapped or alignment.is_unmapped):
            ends = alignment.reference_start, alignment.next_reference_start
            pair = hash((alignment.query_name, min(ends), max(ends)))
            if pair in counted:
                counted.remove(pair)
                continue
            if pair in waiting:
                read = min(filter(None, (read, waiting.pop(pair))), default=None)
            elif read and read.strand == FRAGMENT:
                counted.add(pair)
            else:
                waiting[pair], read = read, None
        if read:
            yield read
    yield from filter(None, waiting.values())


def _span(read: Any) -> Read | None:
    if read.is_proper_pair and read.template_length:
        start = min(read.reference_start, read.next_reference_start)
        return Read(read.reference_name, start, start + abs(read.template_length), FRAGMENT)
    if read.reference_end is None:
        return None
    strand = "-" if read.is_reverse else "+"
    return Read(read.reference_name, read.reference_start, read.reference_end, strand)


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
        text = cells[8].strip()
        if text.startswith('"'):  # a spreadsheet quotes the cell, and doubles the marks in it
            text = text[1:-1].replace('""', '"')
        tags = {key: (quoted or bare).strip() for key, quoted, bare in _ATTRIBUTE.findall(text)}
        names = tags["gene_id"], tags.get("gene_name", ""), tags["transcript_id"]
        if 0 <= start < end < _FARTHEST:
            return *names, cells[0].strip(), start, end
    except (IndexError, KeyError, ValueError):
        pass
    raise InputError(
        f"{place} is not GTF. An exon needs nine columns, a start no later than its end, a gene_id "
        "and a transcript_id. Convert GFF3 with `gffread -T`."
    )
