"""The motifs of JASPAR and TRANSFAC, and those of HOMER and HOCOMOCO, which look like JASPAR's."""

import io
import re
import warnings

import numpy as np

from omiczoo.io.cells import is_plain_number
from omiczoo.io.files import optional
from omiczoo.io.formats.base import MOTIFS, Format, Motifs, motif_name
from omiczoo.validation.errors import InputError

_TRANSFAC_MATRIX = re.compile(r"P[O0]\s+A\s+C\s+G\s+T")
_Lines = list[tuple[int, str]]


def _read_jaspar(lines: _Lines, source: str) -> Motifs:
    if all(line[0] == ">" or is_plain_number(line.split()[0]) for _, line in lines):
        return _bare_motifs(lines, source)
    return _biopython_motifs(lines, "jaspar", source)


def _read_transfac(lines: _Lines, source: str) -> Motifs:
    return _biopython_motifs(lines, "transfac", source)


def _bare_motifs(lines: _Lines, source: str) -> Motifs:
    """Rows of numbers under a name: positions in HOMER and HOCOMOCO, but bases in JASPAR."""
    motifs: list[tuple[str, list[list[str]]]] = []
    for _, line in lines:
        if line.startswith(">"):
            motifs.append((line[1:].strip(), []))
        else:
            motifs[-1][1].append(line.split())
    by_position = _rows_are_positions(motifs, source)
    for title, rows in motifs:
        ragged = len(set(map(len, rows))) > 1
        name = motif_name(*(title.split("\t")[:2] if "\t" in title else title.split(None, 1)))
        yield name, rows if by_position or ragged else np.transpose(rows)


def _rows_are_positions(motifs: list[tuple[str, list[list[str]]]], source: str) -> bool:
    for _, rows in motifs:
        if len(rows) != 4 or any(len(row) != 4 for row in rows):
            return all(len(row) == 4 for row in rows)
    for title, rows in motifs:  # all are four by four
        if is_plain_number("".join(title.split("\t")[2:3])):  # HOMER's threshold
            return True
        if not all(is_plain_number(cell) for row in rows for cell in row):
            return True  # to be refused with the other faults
        counts = np.array(rows, float)
        across, down = (np.ptp(counts.sum(axis)) / counts.sum() for axis in (1, 0))
        if abs(across - down) > 0.01:  # every position has the same number of sites
            return bool(across < down)
    raise InputError(
        f"The motifs of {source} have four rows of four numbers, which could be positions or "
        "bases. Start each row with its base, as JASPAR does, or use MEME format."
    )


def _biopython_motifs(lines: _Lines, kind: str, source: str) -> Motifs:
    parser = optional("Bio.motifs", "motifs", f"Reading {source}")
    text = io.StringIO("".join(f"{line}\n" for _, line in lines))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about spacing
            records = list(parser.parse(text, kind, strict=False))
    except Exception as error:  # Biopython raises Exception itself
        raise InputError(
            f"{source} is not valid {kind.upper()} ({error}). Download or export it again."
        ) from None
    # Biopython passes over what it cannot read.
    starts = (
        line[0] == ">" if kind == "jaspar" else _TRANSFAC_MATRIX.match(line) for _, line in lines
    )
    if len(records) != (expected := sum(map(bool, starts))):
        raise InputError(
            f"{source} starts {expected:,} motifs, but {len(records):,} are complete. "
            "Download or export it again."
        )
    for motif in records:
        names = (motif.matrix_id, motif.name) if kind == "jaspar" else map(motif.get, ("AC", "ID"))
        yield motif_name(*names), np.transpose([motif.counts[base] for base in "ACGT"])


FORMATS = (
    Format("TRANSFAC", MOTIFS, opening=r"(.*\n)*P[O0]\s+A\s+C\s+G\s+T", read=_read_transfac),
    Format("JASPAR or HOMER", MOTIFS, opening=r">.*\n\s*(A[\s:|\[]+)?[-\d.]", read=_read_jaspar),
)
