"""Read a matrix of genes or loci by samples."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from omiczoo.io.cells import column_key, labels
from omiczoo.io.checks import notify
from omiczoo.io.data import SCALES, Matrix
from omiczoo.io.files import PathLike, is_path, is_paths, locate
from omiczoo.io.formats import by_signature
from omiczoo.io.formats.base import SAMPLE, Loaded
from omiczoo.io.formats.h5ad import split_anndata
from omiczoo.io.matrices.annotation import tidy_annotation
from omiczoo.io.matrices.columns import Roles, is_annotation
from omiczoo.io.matrices.frames import REPEATS, align, numeric_frame, settle
from omiczoo.io.matrices.long import widen
from omiczoo.io.matrices.margins import without_margins
from omiczoo.io.matrices.parse import parse_grid
from omiczoo.io.matrices.per_sample import join, list_files
from omiczoo.io.screened import read_screened
from omiczoo.io.sheet import (
    SAMPLE_HEADINGS,
    match_names,
    match_sheet,
    name_samples,
    read_sheet,
    usual_names,
)
from omiczoo.io.text.grid import read_grid
from omiczoo.validation.arguments import check_choice
from omiczoo.validation.errors import InputError


class Reading(NamedTuple):
    """The options of `read_matrix`."""

    encoding: str | None = None
    decimal: str | None = None
    transpose: bool = False
    repeats: str = "refuse"
    listed_only: bool = False
    annotation: tuple[str, ...] = ()
    scale: str = "auto"


def read_matrix(
    path: PathLike | Sequence[PathLike],
    samples: Any = None,
    *,
    control: Any = None,
    totals: Any = None,
    encoding: str | None = None,
    decimal: str | None = None,
    transpose: bool = False,
    repeats: str = "refuse",
    listed_only: bool = False,
    annotation: str | Sequence[str] = (),
    scale: str = "auto",
) -> Matrix:
    """Read a matrix with genes or loci in rows, samples in columns and ids in its first column.

    The format is told from the content: delimited text (which may be compressed), xlsx, Parquet,
    h5ad, R data, or the output of one of the tools that docs/formats.md lists.

    Args:
        path: the file; or a folder or a list of files that hold one sample each. `book.xlsx#name`
            picks a worksheet, `data.h5ad#name` a layer, and `data.rda#name` an object or assay.
        samples: the sample sheet, as a path or a DataFrame. It is matched by name.
        control: counts of matched controls, under the same ids and sample names.
        totals: the number of trials behind each count, likewise.
        encoding: the encoding of text files that have no byte-order mark and are not UTF-8.
        decimal: "." or ",", for numbers such as 1,234 that could be read either way.
        transpose: the files have samples in rows.
        repeats: what to do with rows or columns that share a name: "refuse", "number" them,
            or take their "sum" or "mean".
        listed_only: use just the samples that the sheet lists.
        annotation: columns of numbers that describe the rows, and are not samples.
        scale: what the values are, if that is not to be judged from them: "counts", "linear"
            (such as TPM), "intensity" or "log". Reading leaves them as they are; `screen`, MIX_L
            and CSIMM take logarithms accordingly.
    """
    if not _is_several(path):
        locate(path)  # type: ignore[arg-type]
    described = (annotation,) if isinstance(annotation, str) else tuple(annotation)
    reading = Reading(encoding, decimal, transpose, repeats, listed_only, described, scale)
    companions = {"control": control, "totals": totals}
    matrix = build_matrix(path, samples, companions, _source(path), reading)
    return matrix if _is_several(path) else replace(matrix, _screened=read_screened(str(path)))


def build_matrix(
    data: Any, samples: Any, companions: dict[str, Any], source: str, reading: Reading
) -> Matrix:
    """Put a Matrix together from parts, each of which is in a file or in memory."""
    check_choice("repeats", reading.repeats, REPEATS)
    check_choice("scale", reading.scale, SCALES)
    if reading.listed_only and samples is None:
        raise InputError("--listed-only needs a sample sheet. Give one with --samples (samples=).")
    sheet = None if samples is None else read_sheet(samples, reading.encoding, reading.decimal)
    listed = None if sheet is None else usual_names(sheet.frame)
    known = frozenset(() if listed is None else listed)
    roles = Roles(known, reading.annotation, reading.listed_only)
    loaded = _load_settled(data, roles, source, reading)
    values, columns, rows = loaded.values, loaded.values.columns, None
    if sheet is None and loaded.sheet is not None:
        sheet = read_sheet(loaded.sheet.rename_axis("sample"))
    if sheet is None and any(map(is_annotation, columns)):  # so that they stay samples
        sheet = read_sheet(pd.DataFrame(index=columns.rename("sample")))
    if sheet is None:
        _doubt_orientation(values, source, reading.transpose)
    else:
        sheet = name_samples(sheet, columns)
        columns, rows = match_sheet(values, sheet, source, reading.listed_only)
        if not (used := columns.isin(rows.index)).all():
            values, columns = values.loc[:, used], columns[used]
    frames = {"values": values}
    for role, part in companions.items():
        if part is not None:
            name = _source(part) if is_path(part) else f"the {role}"
            frame = _load_settled(part, roles, name, reading).values
            if reading.listed_only:
                spelt = match_names(frame.columns, values.columns)
                frame = frame.loc[:, spelt.isin(values.columns)]
            frames[role] = align(frame, name, values, source)
    axes = values.index.rename("id"), columns.rename(None)
    frames = {role: pd.DataFrame(f.to_numpy(), *axes, copy=False) for role, f in frames.items()}
    annotation = tidy_annotation(loaded.annotation.set_axis(axes[0]), reading.decimal)
    scale = loaded.format.scale if loaded.format and reading.scale == "auto" else reading.scale
    return Matrix(**frames, samples=rows, annotation=annotation, scale=scale, source=source)  # type: ignore[arg-type]


def _is_several(data: Any) -> bool:
    return is_paths(data) or (is_path(data) and os.path.isdir(os.path.expanduser(data)))


def _source(path: Any) -> str:
    return f"{path[0]} and the other files" if is_paths(path) else str(path)


def _doubt_orientation(values: pd.DataFrame, source: str, transposed: bool) -> None:
    rows, columns = values.shape
    if not transposed and column_key(values.index.name) in SAMPLE_HEADINGS:
        sign = f"The first column of {source} is headed {values.index.name!r}"
    elif columns > max(100, 10 * rows):
        sign = f"{source} has {rows:,} rows and {columns:,} columns"
    else:
        return
    notify(
        f"{sign}, so it may be transposed. If samples are in rows, use --transpose "
        "(transpose=True in Python)."
    )


def _load_settled(data: Any, roles: Roles, source: str, reading: Reading) -> Loaded:
    def load_file(path: str) -> Loaded:
        return without_margins(_load(path, roles, path, reading), roles.samples, path)

    if _is_several(data):
        loaded = join(list_files(data if is_paths(data) else [data], reading.encoding), load_file)
    else:
        loaded = _load(data, roles, source, reading)
        _require_matrix(loaded, source)
        loaded = loaded if reading.transpose else widen(loaded, source)
        loaded = without_margins(loaded, roles.samples, source)
    for doubt in loaded.doubts:
        notify(doubt)
    if reading.transpose:
        values = loaded.values.T
        loaded = Loaded(values, values.iloc[:, :0], None, loaded.format)
    return settle(loaded, source, reading.repeats)


def _require_matrix(loaded: Loaded, source: str) -> None:
    form = loaded.format
    if form is not None and form.holds == SAMPLE:
        raise InputError(
            f"{source} is not a matrix: it is what {form.name} writes for one sample. Give the "
            "files of all the samples, or the folder that holds them."
        )


def _load(data: Any, roles: Roles, source: str, reading: Reading) -> Loaded:
    if is_path(data):
        path, part = locate(data)
        if not ((form := by_signature(path)) and form.load):
            return parse_grid(read_grid(data, reading.encoding), roles, reading.decimal)
        stored = form.load(path, part)
    elif hasattr(data, "obs") and hasattr(data, "var_names"):
        stored = split_anndata(data.X, data.obs, data.var, source)
    else:
        return numeric_frame(data, roles, source)
    if stored.container:
        roles = roles._replace(samples=roles.samples | set(labels(stored.frame.columns)))
    return numeric_frame(stored.frame, roles, source, stored=True)._replace(sheet=stored.sheet)
