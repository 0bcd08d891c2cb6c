"""Read exons and transcripts from GTF."""

import re

import pandas as pd

from omiczoo.io.files import PathLike, read_lines
from omiczoo.io.genome.bed import FARTHEST
from omiczoo.validation.errors import InputError

_TRANSCRIPT = re.compile(r'\btranscript_id\s+"*([^";\s]+)')
_ATTRIBUTE = re.compile(r'(\w+)\s+(?:"([^"]*)"|([^;]*))')


def read_exons(path: PathLike, encoding: str | None = None) -> pd.DataFrame:
    """Return a GTF's exons: `gene`, `name`, `isoform`, `chromosome`, `start` and `end`."""
    rows = []
    for number, line in read_lines(path, encoding):
        if line.startswith(("#", "track", "browser")):
            continue
        cells = line.split("\t") if "\t" in line else line.split(None, 8)
        if len(cells) < 9 or cells[2].strip().lower() == "exon":
            rows.append(_exon(cells, f"{path}, line {number}"))
    if not rows:
        raise InputError(f"{path} has no 'exon' lines. Give the GTF file of the isoforms.")
    return pd.DataFrame(rows, columns=["gene", "name", "isoform", "chromosome", "start", "end"])


def read_transcripts(path: PathLike) -> pd.DataFrame:
    """Return each `transcript`, with its `gene_id` and `gene_name`."""
    found = {}
    for _, line in read_lines(path):
        if (match := _TRANSCRIPT.search(line)) and match[1] not in found and line[0] != "#":
            tags = _tags(line.split("\t")[8] if line.count("\t") > 7 else line)
            found[match[1]] = tags.get("gene_id", ""), tags.get("gene_name", tags.get("gene", ""))
    if not found:
        raise InputError(f"{path} has no transcript_id. Convert GFF3 with `gffread -T`.")
    rows = [(transcript, *gene) for transcript, gene in found.items()]
    return pd.DataFrame(rows, columns=["transcript", "gene_id", "gene_name"])


def _tags(text: str) -> dict[str, str]:
    text = text.strip()
    if text.startswith('"'):  # a spreadsheet quotes the cell, and doubles the marks in it
        text = text[1:-1].replace('""', '"')
    return {key: (quoted or bare).strip() for key, quoted, bare in _ATTRIBUTE.findall(text)}


def _exon(cells: list[str], place: str) -> tuple[str, str, str, str, int, int]:
    try:
        start, end = int(cells[3]) - 1, int(cells[4])
        tags = _tags(cells[8])
        names = tags["gene_id"], tags.get("gene_name", ""), tags["transcript_id"]
        if 0 <= start < end < FARTHEST:
            return *names, cells[0].strip(), start, end
    except (IndexError, KeyError, ValueError):
        pass
    raise InputError(
        f"{place} is not GTF. An exon needs nine columns, a start no later than its end, a gene_id "
        "and a transcript_id. Convert GFF3 with `gffread -T`."
    )
