"""The formats that tools write. A new one is a file here, and an entry in `FORMATS`.

docs/formats.md mirrors `FORMATS`, and a test holds the two together.
"""

import os
import re
from collections.abc import Iterable

from omiczoo.io.cells import column_key
from omiczoo.io.files import is_workbook, open_bytes
from omiczoo.io.formats import (
    chromhmm,
    ftable,
    gaf,
    gct,
    geo,
    h5ad,
    homer,
    htseq,
    jaspar,
    long_reads,
    maf,
    meme,
    parquet,
    proteomics,
    quantifiers,
    r,
    sam,
    star,
    statistics,
    unread,
)
from omiczoo.io.formats.base import Format
from omiczoo.validation.errors import InputError

# A file is of the first that fits it.
FORMATS: tuple[Format, ...] = (
    parquet.PARQUET,
    h5ad.H5AD,
    r.R_DATA,
    gct.GCT,
    *geo.FORMATS,
    chromhmm.CHROMHMM,
    *homer.FORMATS,
    *proteomics.FORMATS,
    *statistics.FORMATS,
    *quantifiers.FORMATS,
    star.STAR,
    htseq.HTSEQ,
    *long_reads.FORMATS,
    ftable.FTABLE,
    maf.MAF,
    gaf.GAF,
    meme.MEME,
    *jaspar.FORMATS,
    sam.SAM,
    *unread.FORMATS,
)


def by_signature(path: str) -> Format | None:
    """The format of a file that is neither text nor a workbook. A pipe is taken for text."""
    if not os.path.isfile(path) or is_workbook(path):
        return None
    with open_bytes(path) as stream:
        start = stream.read(8)
    return next((form for form in FORMATS if start.startswith(form.signatures)), None)


def by_opening(text: str, holds: str | None = None) -> Format | None:
    """`text` is a file's first lines, each with its line end."""
    possible = (form for form in FORMATS if form.opening and holds in (None, form.holds))
    return next((form for form in possible if re.match(form.opening, text)), None)


def by_headings(header: Iterable[str]) -> Format | None:
    keys = set(map(column_key, header))
    return next((f for f in FORMATS if f.headings and keys >= {*map(column_key, f.headings)}), None)


def require_kind(found: Format | None, source: str, wanted: str, *others: str) -> None:
    """Refuse a file that is known to hold something else."""
    if found is not None and found.holds not in (wanted, *others):
        remedy = found.remedy or "Check the order of the arguments."
        raise InputError(
            f"{source} is in {found.name} format, which holds {found.holds}, not {wanted}. {remedy}"
        )
