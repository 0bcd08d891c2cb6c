"""Read motifs, in any of their formats."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from omiczoo.io.cells import label
from omiczoo.io.checks import require_distinct
from omiczoo.io.files import PathLike, read_lines
from omiczoo.io.formats import by_opening
from omiczoo.io.formats.base import MOTIFS, Motifs
from omiczoo.validation.errors import InputError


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


def _motif_records(path: PathLike) -> Motifs:
    lines = [(n, line.strip()) for n, line in read_lines(path) if not line.startswith("#")]
    form = by_opening("".join(f"{line}\n" for _, line in lines), MOTIFS)
    return form.read(lines, str(path)) if form and form.read else iter(())
