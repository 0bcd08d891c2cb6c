"""Sample sheets, and matching them to a matrix by name."""

import os
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from omiczoo.io.cells import DISAGREEING, find_column, label, labels, loose_name
from omiczoo.io.checks import notify, require_distinct
from omiczoo.io.files import PathLike, is_path, is_workbook, locate
from omiczoo.io.formats import by_signature
from omiczoo.io.text.grid import read_frame
from omiczoo.io.text.records import open_text
from omiczoo.validation.errors import InputError, listing

SAMPLE_HEADINGS = ("sample", "sampleid", "samplename", "samples")


class Sheet(NamedTuple):
    frame: pd.DataFrame  # text
    source: str


def read_sheet(samples: Any, encoding: str | None = None, decimal: str | None = None) -> Sheet:
    """Accept a path or a DataFrame, and leave open which column names the samples."""
    if is_path(samples):
        source = str(samples)
        frame = _read_file(samples, encoding, decimal)
    elif isinstance(samples, pd.DataFrame | pd.Series | Mapping):
        source, frame = "the sample sheet", pd.DataFrame(samples)
    else:
        raise InputError(
            f"samples must be a DataFrame or the path of a sheet, not a {type(samples).__name__}."
        )
    require_distinct(labels(frame.columns), source, "column")
    text = {label(name): [label(value) for value in column] for name, column in frame.items()}
    return Sheet(pd.DataFrame(text, frame.index, columns=labels(frame.columns)), source)


def _read_file(path: PathLike, encoding: str | None, decimal: str | None) -> pd.DataFrame:
    """A container, or a series from GEO, gives the sheet that it carries."""
    source, part = locate(path)
    if (form := by_signature(source)) and form.load:
        stored = form.load(source, part)
        return stored.frame if stored.sheet is None else stored.sheet.rename_axis("sample")
    if os.path.isfile(source) and not is_workbook(source):
        form, lines = open_text(source, encoding)
        if form and form.sheet:
            return form.sheet(lines, source)
    return read_frame(path, encoding, decimal, keys=SAMPLE_HEADINGS)


def name_by_files(sheet: Sheet, columns: pd.Index, files: Sequence[str]) -> pd.Index:
    """Rename columns that the sheet knows only by their files or folders, as the GDC's does."""
    usual = usual_names(sheet.frame)
    own = set(map(loose_name, columns))
    if not files or (usual is not None and own & set(map(loose_name, usual))):
        return columns
    paths = [Path(os.path.abspath(file)) for file in files]
    for keys in (
        [path.name.removesuffix(".gz") for path in paths],
        [path.parent.name for path in paths],
    ):
        for _, column in sheet.frame.items():
            cells = pd.Index(
                [re.split(r"[/\\]", cell.rstrip("/"))[-1].removesuffix(".gz") for cell in column]
            )
            if cells.is_unique and len(set(keys)) == len(keys) and cells.isin(keys).any():
                names = usual if usual is not None and usual.is_unique else column
                renamed = dict(zip(cells, names, strict=True))
                return pd.Index(
                    [renamed.get(k, name) for k, name in zip(keys, columns, strict=True)]
                )
    return columns


def usual_names(frame: pd.DataFrame) -> pd.Index | None:
    """The samples' names, from a column such as `sample` or from the index."""
    column = find_column(frame.columns, *SAMPLE_HEADINGS, "")
    # Names in the index, as in an AnnData, outrank a column such as a donor's `sample`.
    if frame.index.inferred_type == "string" and (column is None or frame.index.name == "sample"):
        return labels(frame.index).rename(None)
    if column is not None:
        return pd.Index(frame[column])
    if frame.index.name != "line" and not isinstance(frame.index, pd.RangeIndex):
        return labels(frame.index).rename(None)
    return None


def as_sheet(samples: Any) -> Sheet:
    """Accept a path, or a DataFrame with the samples in its index or in a `sample` column."""
    return name_samples(read_sheet(samples), pd.Index([]))


def name_samples(sheet: Sheet, columns: pd.Index) -> Sheet:
    """Index the sheet by sample: by its usual names, or others that fit more of `columns`."""
    frame, source = sheet
    names, wanted = usual_names(frame), set(map(loose_name, columns))

    def fitting(candidate: pd.Index | None) -> int:
        return 0 if candidate is None else len(wanted & set(map(loose_name, candidate)))

    if wanted and not fitting(names):
        best = max(_other_names(frame, names), key=fitting, default=None)
        names = best if fitting(best) else names
    if names is None:
        raise InputError(
            f"{source} has no column 'sample', only {listing(frame.columns)}. "
            "Add one that holds the names of the matrix's columns."
        )
    if (names == "").any():
        place = f"{frame.index.name or 'row'} {frame.index[names == ''][0]}"
        raise InputError(f"{source}, {place}: the sample has no name. Name it or remove the row.")
    if names.name is not None and find_column([names.name], *SAMPLE_HEADINGS, "") is not None:
        frame = frame.drop(columns=[names.name, ""], errors="ignore")
    frame = frame.set_axis(names.rename("sample"))
    if not names.is_unique:  # a row for each lane or run
        rows = frame.groupby(level=0, sort=False)
        frame = rows.agg(lambda cells: DISAGREEING.join(dict.fromkeys(filter(None, cells))))
    return Sheet(frame, source)


def _other_names(frame: pd.DataFrame, usual: pd.Index | None) -> Iterator[pd.Index]:
    """Any column, such as an SraRunTable's Run, and nf-core's names of replicates."""
    yield from (pd.Index(column) for _, column in frame.items())
    if frame.index.inferred_type == "string":
        yield labels(frame.index).rename(None)
    if usual is not None and (replicate := find_column(frame.columns, "replicate")):
        for joint in ("_REP", "_R"):
            yield pd.Index(map(joint.join, zip(usual, frame[replicate], strict=True)))


def match_names(found: pd.Index, wanted: pd.Index) -> pd.Index:
    """Respell `found` as in `wanted` where only case, spacing, a folder or `.bam` differs."""
    spare_found, spare_wanted = found.difference(wanted), wanted.difference(found)
    counts = Counter(map(loose_name, [*spare_found, *spare_wanted]))
    partners = {loose_name(name): name for name in spare_wanted if counts[loose_name(name)] == 2}
    renamed = {name: partners.get(loose_name(name), name) for name in spare_found}
    return pd.Index([renamed.get(name, name) for name in found], name=found.name)


def match_sheet(
    values: pd.DataFrame, sheet: Sheet, source: str, listed_only: bool
) -> tuple[pd.Index, pd.DataFrame]:
    """Return the matrix's columns as the sheet spells them, and the sheet's rows for those."""
    listed = sheet.frame.index
    columns = match_names(values.columns, listed)
    unlisted = columns[~columns.isin(listed)]
    if len(unlisted) == len(columns) or (len(unlisted) and not listed_only):
        if listed.isin(values.index).sum() > columns.isin(listed).sum():
            raise InputError(
                f"{source} looks transposed: the samples of {sheet.source} are its rows. Put genes "
                "or loci in rows, or read it with --transpose (transpose=True in Python)."
            )
        spare = listed[~listed.isin(columns)]
        hint = f" It has {listing(spare)}, which the matrix lacks." if len(spare) else ""
        option = ", or leave them out with --listed-only (listed_only=True in read_matrix)"
        raise InputError(
            f"Samples of {source} are missing from {sheet.source}: {listing(unlisted)}.{hint} "
            f"Add a row for each, under the same name{option * (len(unlisted) < len(columns))}."
        )
    used = listed.isin(columns)
    if not used.all():
        notify(
            f"{source} has no column for {listing(listed[~used])} of {sheet.source}. "
            "If they should be fitted, add them to the matrix."
        )
    return columns, sheet.frame[used]
