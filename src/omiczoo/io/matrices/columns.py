"""Which columns of a matrix are its ids, its annotation and its samples."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from omiczoo.io.cells import column_key, find_column, is_numeric, loose_name
from omiczoo.io.formats import by_headings
from omiczoo.io.formats.base import Format
from omiczoo.validation.errors import InputError, listing

# The names under which `Matrix.annotation` holds a locus, and the keys that files use for them.
LOCUS = {
    "chrom": ("chr", "chrom", "chromosome", "seqnames", "seqname", "chromosomename"),
    "start": ("start", "chromstart", "startposition"),
    "end": ("end", "stop", "chromend", "endposition"),
    "length": ("length", "width", "genelength", "transcriptlength", "exonlength"),
}
_NAMES = {"id", "gene", "genes", "geneid", "idref", "locus", "probe", "probeid", "orf", "name"}
_ID_HEADING = re.compile(
    r"(ensembl|entrez|ncbi|hgnc|mgi|refseq|uniprot|affy|external|official|systematic|target|gene"
    r"|transcript|tx|protein|probe|set|peak|interval|region|feature|locus|orf|tag|row)*"
    r"(id|idref|identifier|name|symbol|accession|gene|probe|probeset|locus|locustag|orf|entrez)s?"
)
# These head ids if they come first, but could be samples elsewhere.
_FIRST_HEADINGS = re.compile(r"|x|(transcript|protein|peak|region|feature|ensembl|refseq)s?")
_COVARIATE = r"gc(content|percent|fraction|pct)?|mappability|score"
_ANNOTATION = re.compile(
    "|".join(
        [
            *(key for keys in LOCUS.values() for key in keys),
            _ID_HEADING.pattern,
            r"strand|eff(ective)?length|gweight|gorder|(gene|transcript)?(biotype|description)",
            r"genetype|(detailed)?annotation",
            r"peakscore|signalvalue|pileup|foldenrichment|(abs)?summit|distancetotss",
        ]
    )
)
# Results of a test, pasted beside the samples. A suffix or a prefix may name the contrast.
_STATISTIC = re.compile(
    r"(.*[\W_])?(base.?mean[ab]?|log2?.?f(old)?.?c(hange)?|fold.?change|lfcse|logcpm|aveexpr|fdr"
    r"|p.?adj(ust(ed)?)?|adj.?p(.?val(ue)?)?|[pq].?val(ue)?)([\W_].*)?",
    re.IGNORECASE,
)
# With more columns than this they may be genes, one of which is called GC.
_MOST_WITH_COVARIATES = 500
_WORDY = re.compile(r"[^\W\d]")


class Roles(NamedTuple):
    """What the user has said of the columns."""

    samples: frozenset[str] = frozenset()  # those of the sheet
    annotation: tuple[str, ...] = ()
    listed_only: bool = False


class Layout(NamedTuple):
    ids: list[int]  # one column, or a locus's chromosome, start and end
    samples: list[int]
    names: list[str]  # of the samples
    annotation: list[int]
    doubts: list[str]  # what to tell the user, unless the matrix turns out to be long
    format: Format | None


def find_layout(
    header: Sequence[str],
    preview: Sequence[Sequence[str]],
    roles: Roles,
    source: str,
    form: Format | None = None,
) -> Layout:
    """Sort the columns by their names and first cells. Those of the sheet are always samples."""
    form, known = form or by_headings(header), roles.samples
    ids = id_columns(header, preview, known, form)
    if header[ids[0]] in known:
        raise InputError(
            f"{source}: the first column must hold the ids of the rows, but {header[0]!r} is a "
            "sample. Add a column of ids before it."
        )
    declared = {find_column(header, name) for name in roles.annotation}
    named = [i for i, name in enumerate(header) if name and i not in ids]
    free = {i: header[i] for i in named if header[i] not in declared}
    doubts: list[str] = []
    if not (samples := _data_of_format(free, known, form)):
        samples, doubts = _data_by_elimination(free, preview, known, form, source)
    if roles.listed_only:
        listed = set(map(loose_name, known))
        samples = {i: name for i, name in samples.items() if loose_name(name) in listed} or samples
    if not samples:
        raise InputError(
            f"{source} has no columns of numbers that could be samples, only {listing(header)}. A "
            "matrix has ids in its first column, then one column for each sample, separated by "
            "tabs or commas. If a sample has the name of an annotation, list it in a sample sheet."
        )
    annotation = [*(ids if len(ids) > 1 else ()), *(i for i in named if i not in samples)]
    return Layout(ids, list(samples), list(samples.values()), annotation, doubts, form)


def _data_of_format(
    columns: dict[int, str], known: frozenset[str], form: Format | None
) -> dict[int, str]:
    """The samples' names by position, where the format says which columns are data."""
    for pattern in form.data if form else ():
        matches = {i: m for i, name in columns.items() if (m := re.fullmatch(pattern, name, re.I))}
        if not matches:
            continue
        listed = {i: name for i, name in columns.items() if name in known}
        if listed and not listed.keys() & matches.keys():  # the user prefers another measure
            return listed
        short = {i: match[match.lastindex or 0] for i, match in matches.items()}
        if listed or len(set(short.values())) < len(short):
            return {i: columns[i] for i in sorted({*matches, *listed})}
        return short
    return {}


def _data_by_elimination(
    columns: dict[int, str],
    preview: Sequence[Sequence[str]],
    known: frozenset[str],
    form: Format | None,
    source: str,
) -> tuple[dict[int, str], list[str]]:
    keys = {i: column_key(name) for i, name in columns.items() if name not in known}
    own = re.compile(form.annotation) if form and form.annotation else _ANNOTATION
    usual = {i for i, key in keys.items() if _ANNOTATION.fullmatch(key) or own.fullmatch(key)}
    rest = [i for i in columns if i not in usual]
    wordy = [i for i in rest if i in keys and _is_text([row[i] for row in preview])]
    # With few rows, text among the samples is as likely a typing mistake.
    if len(preview) < 3:
        wordy = [i for i, position in zip(wordy, rest, strict=False) if i == position]
    rest = sorted(set(rest) - set(wordy))
    statistics = [i for i in rest if i in keys and _STATISTIC.fullmatch(columns[i])]
    if form is None and statistics == rest:  # with nothing beside them, these are the data
        changes = [i for i in rest if "log" in keys[i]]
        statistics = [i for i in rest if changes and i not in changes]
    covariates = [i for i in rest if i in keys and re.fullmatch(_COVARIATE, keys[i])]
    covariates = covariates if known or len(rest) <= _MOST_WITH_COVARIATES else []
    # Without a sheet, GC could be a sample of germinal centres.
    doubted = statistics + (covariates if not known else [])
    doubts = []
    if wordy:
        doubts.append(
            f"{source}: {listing(columns[i] for i in wordy)} held text and was left out as "
            "annotation. If it is a sample, correct its values."
        )
    if doubted and form is None:
        doubts.append(
            f"{source}: {listing(columns[i] for i in doubted)} was left out as a score or a test's "
            "result. If it is a sample, list it in a sample sheet."
        )
    return {i: columns[i] for i in rest if i not in statistics + covariates}, doubts


def is_annotation(name: str) -> bool:
    return bool(_ANNOTATION.fullmatch(column_key(name)))


def is_id_heading(name: str) -> bool:
    key = column_key(name)
    named = _ID_HEADING.fullmatch(key) or _FIRST_HEADINGS.fullmatch(key)
    return bool(named or re.search(r"(?i)[ _.](id|name|symbol)s?$", name))


def row_ids(parts: Sequence[Sequence[str]]) -> list[str]:
    """`parts` are the columns of `Layout.ids`."""
    return list(parts[0] if len(parts) == 1 else map("{}:{}-{}".format, *parts))


def id_columns(
    header: Sequence[str],
    preview: Sequence[Sequence[str]],
    known: frozenset[str] = frozenset(),
    form: Format | None = None,
) -> list[int]:
    """The first column, unless it holds row numbers or values and a later one is named as ids."""
    keys = [column_key(name) for name in header] + ["", ""]
    at = 0
    if form and form.ids:
        at = keys.index(column_key(form.ids))
    elif not is_annotation(header[0]) and all(is_numeric(row[0]) for row in preview):
        first = [row[0].strip() for row in preview]
        # Distinct whole numbers under a name of their own, such as Entrez ids, are ids.
        numbering = all(map(str.isdecimal, first)) and len(set(first)) == len(first)
        if not header[0] or header[0] in known or not numbering:
            named = [i for i, key in enumerate(keys) if key in _NAMES]
            named += [i for i, key in enumerate(keys) if key in LOCUS["chrom"]]
            # R's write.csv puts row numbers before the ids, whatever those are called.
            if not header[0] and first == [
                str(n + int(first[0] != "0")) for n in range(len(first))
            ]:
                named += [1] if header[1:] and _is_text([row[1] for row in preview]) else []
            at = (named or [0])[0]
    if all(keys[at + i] in LOCUS[part] for i, part in enumerate(("chrom", "start", "end"))):
        return [at, at + 1, at + 2]
    return [at]


def _is_text(cells: Sequence[str]) -> bool:
    if any(is_numeric(cell) and re.search(r"\d", cell) for cell in cells):
        return False
    return any(_WORDY.match(cell.strip()) and not is_numeric(cell) for cell in cells)
