"""Read alignments from BAM, SAM, BED, BEDPE or tagAlign, each as the stretch that it covers."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from omiczoo.io.files import (
    PathLike,
    damage_reported,
    locate,
    open_bytes,
    optional,
    read_lines,
    rereadable,
)
from omiczoo.io.formats import by_opening
from omiczoo.io.formats.base import READS
from omiczoo.io.genome.bed import bed_rows, is_pair
from omiczoo.validation.errors import InputError

FRAGMENT = "="  # in place of the strand of a pair of mates

# Unmapped, failing quality checks and duplicate; secondary and supplementary.
_UNCOUNTED_FLAGS, _EXTRA_ALIGNMENT_FLAGS = 0x4 | 0x200 | 0x400, 0x100 | 0x800
# Mates that are farther apart are not the ends of one fragment.
_LONGEST_FRAGMENT = 10_000


class Read(NamedTuple):
    chromosome: str
    start: int
    end: int
    strand: str  # "+", "-", FRAGMENT, or anything else if it is unknown


def read_alignments(path: PathLike, min_quality: int) -> Iterator[Read]:
    """Yield each read of a BAM, SAM, BED, BEDPE or tagAlign file. A pair of mates counts once."""
    source, _ = locate(path)
    with rereadable(source) as path:
        with open_bytes(path) as stream:
            signature = stream.read(4)
        if signature == b"CRAM":
            raise InputError(f"{source} is CRAM. Convert it to BAM with `samtools view -b`.")
        if signature == b"BAM\x01":
            yield from _once_per_pair(_htslib_alignments(path, source), min_quality)
        elif by_opening(next(read_lines(path), (0, ""))[1], READS):
            # No editor has touched a gzipped SAM, and it may unpack to more than text's limit.
            with open(path, "rb") as file:
                read = _htslib_alignments if file.read(2) == b"\x1f\x8b" else _sam_alignments
            yield from _once_per_pair(read(path, source), min_quality)
        else:
            yield from (_bed_read(*row) for row in bed_rows(path, source))


def _bed_read(cells: list[str], start: int, end: int) -> Read:
    chromosome, strand = cells[0].strip(), cells[5].strip() if len(cells) > 5 else "."
    if strand in ("+", "-", ".") or not is_pair(cells):
        return Read(chromosome, start, max(end, start + 1), strand)  # a cut site is one base
    strands = [*map(str.strip, cells[8:10]), ".", "."]
    first = Read(chromosome, start, end, strands[0])
    second = Read(cells[3].strip(), int(cells[4]), int(cells[5]), strands[1])
    low, high = min(start, second.start), max(end, second.end)
    if second.chromosome == chromosome and low >= 0 and high - low <= _LONGEST_FRAGMENT:
        return Read(chromosome, low, high, FRAGMENT)
    return min(first, second) if second.start >= 0 else first


@contextmanager
def _quiet_pysam(source: str) -> Iterator[Any]:
    pysam = optional("pysam", "bam", f"Reading {source}")
    verbosity = pysam.set_verbosity(0)  # its own messages would repeat ours
    try:
        with damage_reported(source, ValueError):
            yield pysam
    finally:
        pysam.set_verbosity(verbosity)


def _htslib_alignments(path: str, source: str) -> Iterator[Any]:
    with _quiet_pysam(source) as pysam, pysam.AlignmentFile(path) as file:
        yield from file.fetch(until_eof=True)


def _sam_alignments(path: str, source: str) -> Iterator[Any]:
    """Line by line, since htslib takes a blank line or a stray space for a file cut short."""
    remarks, header = [], None
    with _quiet_pysam(source) as pysam:
        for number, line in read_lines(path):
            if line.startswith("@"):
                remarks.append(f"{line.rstrip()}\n")
                continue
            if header is None:
                header = pysam.AlignmentHeader.from_text("".join(remarks))
            try:
                yield pysam.AlignedSegment.fromstring(line.rstrip(), header)
            except ValueError:
                raise InputError(
                    f"{source}, line {number}: {line[:60]!r} is not an alignment. If the file is "
                    "damaged or cut short, copy or export it again."
                ) from None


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
