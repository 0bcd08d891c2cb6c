"""Sample sheets, and matching them to a matrix by name."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from omiczoo.io.cells import find_column, label, labels
from omiczoo.io.checks import notify, require_distinct
from omiczoo.io.files import is_path
from omiczoo.io.grid import read_frame
from omiczoo.validation.errors import InputError, listing

SAMPLE_HEADINGS = ("sample", "sampleid", "samplename", "samples")
_FOLDER_OR_SUFFIX = re.compile(r".*[/\\]|(\.sorted)?\.(bam|sam|cram|bw|bigwig|cel)$", re.IGNORECASE)


class Sheet(NamedTuple):
    frame: pd.DataFrame  # text, indexed by sample
    source: str


def as_sheet(samples: Any, encoding: str | None = None, decimal: str | None = None) -> Sheet:
    """Accept a path, or a DataFrame with the samples in its index or in a `sample` column."""
    if is_path(samples):
        source = str(samples)
        frame = read_frame(samples, encoding, decimal, keys=SAMPLE_HEADINGS)
    elif isinstance(samples, pd.DataFrame | pd.Series | Mapping):
        source, frame = "the sample sheet", pd.DataFrame(samples)
    else:
        raise InputError(
            f"samples must be a DataFrame or the path of a sheet, not a {type(samples).__name__}."
        )
    frame = frame.set_axis(labels(frame.columns), axis=1)
    require_distinct(frame.columns, source, "column")
    column = find_column(frame.columns, *SAMPLE_HEADINGS, "")
    # Names in the index, as in an AnnData, outrank a column such as a donor's `sample`.
    if frame.index.inferred_type == "string" and (column is None or frame.index.name == "sample"):
        names = frame.index
    elif column is not None:
        names, frame = pd.Index(frame[column]), frame.drop(columns=[column, ""], errors="ignore")
    elif frame.index.name != "line" and not isinstance(frame.index, pd.RangeIndex):
        names = frame.index
    else:
        raise InputError(
            f"{source} has no column 'sample', only {listing(frame.columns)}. "
            "Add one that holds the names of the matrix's columns."
        )
    names = labels(names).rename("sample")
    if (names == "").any():
        place = f"{frame.index.name or 'row'} {frame.index[names == ''][0]}"
        raise InputError(f"{source}, {place}: the sample has no name. Name it or remove the row.")
    require_distinct(names, source, "sample")
    text = {name: [label(value) for value in frame[name]] for name in frame.columns}
    return Sheet(pd.DataFrame(text, names, columns=frame.columns), source)


def match_names(found: pd.Index, wanted: pd.Index) -> pd.Index:
    """Respell `found` as in `wanted` where only case, spacing, a folder or `.bam` differs."""
    spare_found, spare_wanted = found.difference(wanted), wanted.difference(found)
    counts = Counter(map(_loose, [*spare_found, *spare_wanted]))
    partners = {_loose(name): name for name in spare_wanted if counts[_loose(name)] == 2}
    renamed = {name: partners.get(_loose(name), name) for name in spare_found}
    return pd.Index([renamed.get(name, name) for name in found], name=found.name)


def _loose(name: str) -> str:
    return re.sub(r"[ .]", "_", _FOLDER_OR_SUFFIX.sub("", name.strip())).casefold()


def match_sheet(values: pd.DataFrame, sheet: Sheet, source: str) -> tuple[pd.Index, pd.DataFrame]:
    """Return the matrix's columns as the sheet spells them, and the sheet's rows for those."""
    listed = sheet.frame.index
    columns = match_names(values.columns, listed)
    unlisted = columns[~columns.isin(listed)]
    if len(unlisted):
        if listed.isin(values.index).sum() > columns.isin(listed).sum():
            raise InputError(
                f"{source} looks transposed: the samples of {sheet.source} are its rows. Put genes "
                "or loci in rows, or read it with --transpose (transpose=True in Python)."
            )
        spare = listed[~listed.isin(columns)]
        hint = f" It has {listing(spare)}, which the matrix lacks." if len(spare) else ""
        raise InputError(
            f"Samples of {source} are missing from {sheet.source}: {listing(unlisted)}.{hint} "
            "Add a row for each, under the same name, or remove them from the matrix."
        )
    used = listed.isin(columns)
    if not used.all():
        notify(
            f"{source} has no column for {listing(listed[~used])} of {sheet.source}. "
            "If they should be fitted, add them to the matrix."
        )
    return columns, sheet.frame[used]
