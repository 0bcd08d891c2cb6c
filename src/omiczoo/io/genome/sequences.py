"""Read promoters from FASTA."""

import re
from collections.abc import Iterator
from typing import Any

from omiczoo.io.cells import label
from omiczoo.io.checks import require_distinct
from omiczoo.io.files import PathLike, read_lines
from omiczoo.validation.errors import InputError

_NOT_DNA = re.compile(r"[^ACGTUNRYSWKMBDHVX.*-]", re.IGNORECASE)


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
