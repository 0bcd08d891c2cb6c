"""MEME's motifs."""

import re
from typing import Any

import numpy as np

from omiczoo.io.cells import is_plain_number
from omiczoo.io.formats.base import MOTIFS, Format, Motifs, motif_name
from omiczoo.validation.errors import InputError


def _read(lines: list[tuple[int, str]], source: str) -> Motifs:
    """Biopython would round these probabilities to counts, and stops at a log-odds matrix."""
    motifs: list[tuple[str, dict[str, list[list[str]]]]] = []
    background = np.full(4, 0.25)
    for at, (number, line) in enumerate(lines):
        if line.startswith("MOTIF"):
            motifs.append((motif_name(*line.split()[1:3]), {}))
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


MEME = Format(
    "MEME", MOTIFS, opening=r"(.*\n)*(MEME version|letter-probability m|log-odds m)", read=_read
)
