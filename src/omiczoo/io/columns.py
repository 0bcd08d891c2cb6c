"""Which columns of a matrix are its ids, its annotation and its samples."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from omiczoo.io.cells import column_key, is_numeric
from omiczoo.io.checks import notify
from omiczoo.validation.errors import InputError, listing

_CHROMOSOME = {"chr", "chrom", "chromosome", "seqnames", "seqname"}
_START = {"start", "chromstart"}
_END = {"end", "stop", "chromend"}
_NAMES = {"id", "gene", "genes", "geneid", "idref", "locus", "probe", "probeid", "orf", "name"}
_ANNOTATION = {
    *_CHROMOSOME,
    *_START,
    *_END,
    *_NAMES,
    *("strand", "length", "width", "genelength", "effectivelength", "gweight"),
    *("description", "annotation", "biotype", "genebiotype", "genetype"),
    *("symbol", "genesymbol", "genename", "entrez", "entrezid", "entrezgeneid", "transcriptids"),
}
_WORDY = re.compile(r"[^\W\d]")


class Layout(NamedTuple):
    ids: list[int]  # one column, or a locus's chromosome, start and end
    samples: list[int]


def find_layout(
    header: Sequence[str], preview: Sequence[Sequence[str]], known: Collection[str], source: str
) -> Layout:
    """Sort the columns by their names and first cells. Those `known` to the sheet are samples."""
    ids = _id_columns(header, preview, known)
    if header[ids[0]] in known:
        raise InputError(
            f"{source}: the first column must hold the ids of the rows, but {header[0]!r} is a "
            "sample. Add a column of ids before it."
        )
    named = [i for i, name in enumerate(header) if name and i not in ids]
    rest = [i for i in named if not is_annotation(header[i], known)]
    wordy = [i for i in rest if header[i] not in known and _is_text([row[i] for row in preview])]
    # With few rows, text among the samples is as likely a typing mistake.
    if len(preview) < 3:
        wordy = [i for i, position in zip(wordy, rest, strict=False) if i == position]
    samples = sorted(set(rest) - set(wordy))
    if not samples:
        raise InputError(
            f"{source} has no columns of numbers, only {listing(header)}. A matrix has ids in its "
            "first column, then one column for each sample, separated by tabs or commas."
        )
    if wordy:
        notify(
            f"{source}: {listing(header[i] for i in wordy)} held text and was left out as "
            "annotation. If it is a sample, correct its values."
        )
    return Layout(ids, samples)


def is_annotation(name: str, known: Collection[str]) -> bool:
    return name not in known and column_key(name) in _ANNOTATION


def is_id_heading(name: str) -> bool:
    key = column_key(name)
    return not key or (key.isalpha() and any(word in key for word in _NAMES))


def row_id(parts: Sequence[str]) -> str:
    return parts[0] if len(parts) == 1 else "{}:{}-{}".format(*parts)


def _id_columns(
    header: Sequence[str], preview: Sequence[Sequence[str]], known: Collection[str]
) -> list[int]:
    """The first column, unless it holds row numbers or values and a later one is named as ids."""
    keys = [column_key(name) for name in header] + ["", ""]
    at = 0
    if keys[0] not in _ANNOTATION and all(is_numeric(row[0]) for row in preview):
        first = [row[0].strip() for row in preview]
        # Distinct whole numbers under a name of their own, such as Entrez ids, are ids.
        numbering = all(map(str.isdecimal, first)) and len(set(first)) == len(first)
        if not header[0] or header[0] in known or not numbering:
            named = [i for i, key in enumerate(keys) if key in _NAMES]
            at = (named or [i for i, key in enumerate(keys) if key in _CHROMOSOME] or [0])[0]
    if keys[at] in _CHROMOSOME and keys[at + 1] in _START and keys[at + 2] in _END:
        return [at, at + 1, at + 2]
    return [at]


def _is_text(cells: Sequence[str]) -> bool:
    if any(is_numeric(cell) and re.search(r"\d", cell) for cell in cells):
        return False
    return any(_WORDY.match(cell.strip()) and not is_numeric(cell) for cell in cells)
