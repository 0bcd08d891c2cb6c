"""Count reads over loci."""

import os
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from omiczoo.io.cells import DISAGREEING, find_column, is_unrecorded
from omiczoo.io.checks import notify, require_distinct
from omiczoo.io.data import Matrix
from omiczoo.io.files import PathLike, honours_encoding, is_path, locate
from omiczoo.io.genome.bed import read_loci
from omiczoo.io.genome.reads import FRAGMENT, Read, read_alignments
from omiczoo.io.sheet import as_sheet
from omiczoo.validation.arguments import whole_number
from omiczoo.validation.errors import InputError, listing

_BLOCK_READS = 500_000
_SUFFIXES = re.compile(r"(\.(bam|sam|bed|bedpe|tagalign|gz|bz2|xz))+$", re.IGNORECASE)


@honours_encoding
def count_reads(
    loci: PathLike,
    samples: Any,
    *,
    control: PathLike | Sequence[PathLike] | None = None,
    extend: int | None = None,
    min_quality: int = 0,
    progress: bool | None = None,
    encoding: str | None = None,
) -> Matrix:
    """Count the reads that overlap each locus, in each sample and in its control.

    Args:
        loci: a BED file.
        samples: a list of BAM, SAM, BED, BEDPE or tagAlign files, or a sheet with such files in a
            `reads` column and, optionally, a `control` column. Paths in a sheet's file are
            relative to its folder, and the files of a sample with several rows add up.
        control: one control file for all the samples, or one for each.
        extend: take single reads as fragments of this length, from their 5' end.
        min_quality: leave out BAM and SAM reads with a lower mapping quality.
        progress: show a progress bar. By default, in a terminal or a notebook.

    Returns:
        The counts and the controls' unscaled counts. The sheet gains the numbers of reads that
        were considered, `library_reads` and `control_reads`.
    """
    from omiczoo.execution.progress import choose_progress

    whole_number("min_quality", min_quality, 0)
    if extend is not None:
        whole_number("extend", extend)
    sheet, files = _list_files(samples, control)
    regions = read_loci(loci)
    if not regions.index.is_unique:
        repeated = listing(regions.index[regions.index.duplicated()].unique())
        notify(f"{loci} repeats {repeated}. Each was counted once.")
        regions = regions[~regions.index.duplicated()]
    distinct = list(dict.fromkeys(chain.from_iterable(chain.from_iterable(files.values()))))
    counts, totals = {}, {}
    with choose_progress(progress)("Counting reads", len(distinct)) as advance:
        for path in distinct:
            reads = read_alignments(path, min_quality)
            counts[path], totals[path] = _count(regions, reads, extend, path)
            advance(1)
    matrices = {}
    for role, libraries in files.items():
        columns = np.column_stack([sum(counts[path] for path in lanes) for lanes in libraries])
        matrices[role] = pd.DataFrame(columns, regions.index, sheet.index.rename(None))
        sheet[f"{role}_reads"] = [str(sum(totals[path] for path in lanes)) for lanes in libraries]
    source = f"the counts over {loci}"
    spans = regions[["start", "end"]].astype(float)
    annotation = spans.assign(length=spans["end"] - spans["start"])
    annotation.insert(0, "chrom", regions["chromosome"])
    return Matrix(
        matrices["library"],
        sheet,
        control=matrices.get("control"),
        annotation=annotation,
        source=source,
    )


def _list_files(samples: Any, control: Any) -> tuple[pd.DataFrame, dict[str, list[list[str]]]]:
    """Return the sheet, and each sample's `library` and `control` files, checked to exist."""
    if isinstance(samples, list | tuple):
        paths = [locate(path)[0] for path in samples]
        names = [_SUFFIXES.sub("", Path(path).name) for path in paths]
        require_distinct(names, "The list of files", "sample", " in a sample sheet")
        samples = pd.DataFrame({"sample": names, "condition": names, "reads": paths})
    sheet, source = as_sheet(samples)
    folder = Path(samples).expanduser().parent if is_path(samples) else Path()
    headings = {
        "library": find_column(sheet.columns, "reads", "bamReads", "file", "bam"),
        "control": find_column(sheet.columns, "control", "bamControl") if not control else None,
    }
    if headings["library"] is None or sheet.empty:
        raise InputError(
            f"No files of reads are named in {source}. Give each sample's BAM, BED or tagAlign "
            "file in a column 'reads'."
        )
    files = {}
    for role, heading in headings.items():
        unused = (
            role == "control" and heading and all(not x or is_unrecorded(x) for x in sheet[heading])
        )
        if heading is not None and not unused:
            lanes = sheet[heading].str.split(DISAGREEING, regex=False)
            Matrix(pd.DataFrame(), lanes.str[0].to_frame()).factor(heading)  # none may be empty
            files[role] = [
                [locate(folder / os.path.expanduser(name))[0] for name in names] for names in lanes
            ]
    if control:
        controls = [control] if is_path(control) else list(control)
        if len(controls) not in (1, len(sheet)):
            raise InputError(
                f"There are {len(controls)} controls for {len(sheet)} samples. "
                "Give one for all, or one for each in the same order."
            )
        files["control"] = [[locate(path)[0]] for path in controls] * (len(sheet) // len(controls))
    return sheet, files


def _chromosome_key(name: str) -> str:
    """UCSC's chr1 and chrM are Ensembl's 1 and MT."""
    key = name.casefold().removeprefix("chr")
    return "mt" if key == "m" else key


def _count(
    loci: pd.DataFrame, reads: Iterator[Read], extend: int | None, path: str
) -> tuple[np.ndarray, int]:
    rows_on = loci.groupby(loci["chromosome"].map(_chromosome_key)).indices
    starts, ends = loci["start"].to_numpy(), loci["end"].to_numpy()
    counts, total, unstranded, seen = np.zeros(len(loci)), 0, 0, {}
    while block := list(islice(reads, _BLOCK_READS)):
        total += len(block)
        if extend is not None:
            unstranded += sum(read.strand not in ("+", "-", FRAGMENT) for read in block)
        for name, found in _fragments(block, extend).groupby("chromosome"):
            seen[_chromosome_key(str(name))] = name
            if (rows := rows_on.get(_chromosome_key(str(name)))) is not None:
                # Those that start before a locus ends, less those that end before it starts.
                counts[rows] += np.searchsorted(np.sort(found["start"]), ends[rows], "left")
                counts[rows] -= np.searchsorted(np.sort(found["end"]), starts[rows], "right")
    if not total:
        raise InputError(f"{path} has no usable reads. Check the file and the quality threshold.")
    if unstranded:
        notify(
            f"{path} gives no strand for {unstranded:,} of its {total:,} reads, so --extend could "
            "not extend those. Unless they are whole fragments, give the strand in column 6."
        )
    absent = [loci["chromosome"].iloc[rows[0]] for key, rows in rows_on.items() if key not in seen]
    if len(absent) == len(rows_on):
        raise InputError(
            f"{path} has reads on {listing(seen.values(), 3)}, but the loci are on "
            f"{listing(absent, 3)}. Use the same genome and chromosome names for both."
        )
    if absent:
        notify(
            f"{path} has no reads on {listing(absent)}, so the loci there count zero. "
            "If that is unexpected, check the chromosome names."
        )
    return counts, total


def _fragments(block: list[Read], extend: int | None) -> pd.DataFrame:
    reads = pd.DataFrame(block)
    if extend is None:
        return reads
    return reads.assign(
        start=reads["start"].mask(reads["strand"] == "-", reads["end"] - extend),
        end=reads["end"].mask(reads["strand"] == "+", reads["start"] + extend),
    )
