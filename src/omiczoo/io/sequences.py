"""Read promoters from FASTA, and motifs from JASPAR, TRANSFAC, HOMER or MEME files."""

import io
import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from omiczoo.io.cells import is_plain_number, label
from omiczoo.io.checks import require_distinct
from omiczoo.io.files import PathLike, optional, read_lines
from omiczoo.io.formats import MOTIFS, by_opening
from omiczoo.validation.errors import InputError

_NOT_DNA = re.compile(r"[^ACGTUNRYSWKMBDHVX.*-]", re.IGNORECASE)
_TRANSFAC_MATRIX = re.compile(r"P[O0]\s+A\s+C\s+G\s+T")

_Lines = list[tuple[int, str]]
_Motifs = Iterator[tuple[str, Any]]


def as_sequences(promoters: Any) -> dict[str, str]:
    """Accept a FASTA file, whose ids end at the first space, or a mapping from ids to DNA."""
    if hasattr(promoters, "items"):
        source, found = "the promoters", [(label(k), str(v)) for k, v in promoters.items()]
    else:
        source, found = str(promoters), list(_fasta_records(promoters))
    if not found:
        raise InputError(f"There are no sequences in {source}. Give promoters in FASTA format.")
    require_distinct([name for name, _ in found], source, "sequence")
    for name, sequence in found:
        if letter := _NOT_DNA.search(sequence):
            raise InputError(
                f"{source}: the sequence {name!r} has {letter[0]!r} at position "
                f"{letter.start() + 1}. Give DNA, with N for an unknown base."
            )
    return dict(found)


def _fasta_records(path: PathLike) -> Iterator[tuple[str, str]]:
    name, parts = None, list[str]()
    for number, line in read_lines(path):
        words = line.split()
        if line.lstrip().startswith(">") and (header := line.lstrip()[1:].split()):
            if name is not None:
                yield name, "".join(parts)
            # bedtools writes name::chr1:100-600(+).
            name, parts = re.sub(r"::.*|\([+-]\)$", "", header[0]), []
        elif line.startswith(("#", ";")):
            continue
        elif name is None:
            raise InputError(f"{path}, line {number} is not FASTA. Start a sequence with >its_id.")
        else:
            parts += words
    if name is not None:
        yield name, "".join(parts)


def as_motifs(motifs: Any) -> dict[str, np.ndarray]:
    """Return each motif's probabilities, as positions by A, C, G and T.

    Accepts a file, or a mapping from names to counts or probabilities of that shape.
    """
    if isinstance(motifs, Mapping):
        source, found = "the motifs", [(label(name), rows) for name, rows in motifs.items()]
    else:
        source, found = str(motifs), list(_motif_records(motifs))
    if not found:
        raise InputError(
            f"There are no motifs in {source}. Use JASPAR, TRANSFAC, HOMER or MEME format."
        )
    require_distinct([name for name, _ in found], source, "motif")
    return {name: _probabilities(rows, f"{source}: the motif {name!r}") for name, rows in found}


def _probabilities(rows: Any, place: str) -> np.ndarray:
    try:
        counts = np.array(rows, dtype=float)
    except (TypeError, ValueError):
        counts = np.empty(0)
    shaped = counts.ndim == 2 and counts.shape[1] == 4 and len(counts) > 0
    if not (
        shaped and np.isfinite(counts).all() and counts.min() >= 0 and counts.any(axis=1).all()
    ):
        raise InputError(
            f"{place} is not a matrix of DNA. Give counts or probabilities of A, C, G and T at "
            "every position."
        )
    return counts / counts.sum(axis=1, keepdims=True)


def _motif_records(path: PathLike) -> _Motifs:
    lines = [(n, line.strip()) for n, line in read_lines(path) if not line.startswith("#")]
    form = by_opening("".join(f"{line}\n" for _, line in lines), MOTIFS)
    if form is None:
        return iter(())
    if form.name == "MEME":
        return _meme_motifs(lines, str(path))
    if form.name == "TRANSFAC":
        return _biopython_motifs(lines, "transfac", str(path))
    if all(line[0] == ">" or is_plain_number(line.split()[0]) for _, line in lines):
        return _bare_motifs(lines, str(path))
    return _biopython_motifs(lines, "jaspar", str(path))


def _bare_motifs(lines: _Lines, source: str) -> _Motifs:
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
        name = _name(*(title.split("\t")[:2] if "\t" in title else title.split(None, 1)))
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


def _biopython_motifs(lines: _Lines, kind: str, source: str) -> _Motifs:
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
        yield _name(*names), np.transpose([motif.counts[base] for base in "ACGT"])


def _meme_motifs(lines: _Lines, source: str) -> _Motifs:
    """Biopython would round these probabilities to counts, and stops at a log-odds matrix."""
    motifs: list[tuple[str, dict[str, list[list[str]]]]] = []
    background = np.full(4, 0.25)
    for at, (number, line) in enumerate(lines):
        if line.startswith("MOTIF"):
            motifs.append((_name(*line.split()[1:3]), {}))
        elif line.startswith("Background letter") and at + 1 < len(lines):
            shares = re.findall(r"\b[ACGTU]\s+(\d*\.\d+)", lines[at + 1][1])
            background = np.array(shares, float) if len(shares) == 4 else background
        elif line.startswith(("letter-probability matrix", "log-odds matrix")):
            motifs = motifs or [("", {})]
            end = at + 1
            while end < len(lines) and is_plain_number(lines[end][1].split()[0]):
                end += 1
            width = re.search(r"\bw=\s*(\d+)", line)
            if width and int(width[1]) != end - at - 1:
                raise InputError(
                    f"{source}, line {number}: the motif {motifs[-1][0]!r} should have {width[1]} "
                    f"positions but has {end - at - 1}. Download or export it again."
                )
            motifs[-1][1][line.split()[0]] = [row.split() for _, row in lines[at + 1 : end]]
    for name, matrices in motifs:
        rows = matrices.get("letter-probability")
        yield name, rows or _from_log_odds(matrices.get("log-odds", []), background, name, source)


def _from_log_odds(rows: list[list[str]], background: np.ndarray, name: str, source: str) -> Any:
    """MEME writes hundredths of a bit, and some other tools bits."""
    if rows and all(len(row) == 4 and all(map(is_plain_number, row)) for row in rows):
        scores = np.array(rows, float)
        bits = scores / 100 if abs(scores).max() > 30 else scores
        probabilities = background * np.exp2(np.minimum(bits, 50))
        if np.allclose(probabilities.sum(axis=1), 1, atol=0.1):
            return probabilities
    raise InputError(
        f"{source}: the motif {name!r} has no letter-probability matrix, nor log-odds that fit "
        "the file's background. Export it again with its probabilities."
    )


def _name(*parts: str | None) -> str:
    return " ".join(dict.fromkeys(part.strip() for part in parts if part))
