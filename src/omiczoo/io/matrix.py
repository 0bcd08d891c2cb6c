"""Read a matrix of genes or loci by samples."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from omiczoo.io.cells import column_key, label, labels
from omiczoo.io.checks import notify
from omiczoo.io.data import SCALES, Matrix
from omiczoo.io.files import PathLike, honours_encoding, is_path, is_paths, locate
from omiczoo.io.formats import by_signature
from omiczoo.io.formats.base import SAMPLE, Loaded
from omiczoo.io.formats.h5ad import pool_cells, split_anndata
from omiczoo.io.matrices.annotation import marked_one_based, tidy_annotation
from omiczoo.io.matrices.columns import Roles, is_annotation
from omiczoo.io.matrices.frames import REPEATS, align, numeric_frame, settle
from omiczoo.io.matrices.long import widen
from omiczoo.io.matrices.margins import without_margins
from omiczoo.io.matrices.parse import parse_grid
from omiczoo.io.matrices.per_sample import join, list_files
from omiczoo.io.matrices.transcripts import sum_transcripts
from omiczoo.io.screened import ANNOTATION, beside_screened, read_screened
from omiczoo.io.sheet import (
    SAMPLE_HEADINGS,
    match_names,
    match_sheet,
    name_by_files,
    name_samples,
    read_sheet,
    usual_names,
)
from omiczoo.io.text.grid import read_frame, read_grid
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
    tx2gene: Any = None
    pseudobulk: tuple[str, ...] = ()


@honours_encoding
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
    tx2gene: Any = None,
    pseudobulk: str | Sequence[str] = (),
) -> Matrix:
    """Read a matrix with genes or loci in rows, samples in columns and ids in its first column.

    The format is told from the content: delimited text (which may be compressed), xlsx, Parquet,
    h5ad, R data, or the output of one of the tools that docs/formats.md lists.

    Args:
        path: the file; or a folder or a list of files that hold one sample each. `book.xlsx#name`
            picks a worksheet, `data.h5ad#name` a layer or `raw`, and `data.rda#name` an object or
            assay.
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
        tx2gene: sum transcripts into genes, by a GTF, a table of the two, or a mapping.
        pseudobulk: columns of an h5ad's `obs`. The cells that agree in them are summed into one
            sample. `path` may then be an AnnData too.
    """
    in_memory = _is_anndata(path) and bool(pseudobulk)
    if not (_is_several(path) or in_memory):
        locate(path)  # type: ignore[arg-type]
    described = (annotation,) if isinstance(annotation, str) else tuple(annotation)
    pooled = (pseudobulk,) if isinstance(pseudobulk, str) else tuple(pseudobulk)
    reading = Reading(
        encoding, decimal, transpose, repeats, listed_only, described, scale, tx2gene, pooled
    )
    companions = {"control": control, "totals": totals}
    matrix = build_matrix(
        path, samples, companions, "the data" if in_memory else _source(path), reading
    )
    return matrix if _is_several(path) or in_memory else _with_screen(matrix, str(path))


def _with_screen(matrix: Matrix, path: str) -> Matrix:
    """Add what `omiczoo screen` left beside its matrix."""
    notes, file = matrix.annotation, beside_screened(path, ANNOTATION)
    if notes is None and file is not None:
        frame = read_frame(file, "utf-8").set_index("id")
        if frame.index.is_unique and matrix.values.index.isin(frame.index).all():
            notes = tidy_annotation(frame.loc[matrix.values.index].replace("NA", ""))
    return replace(matrix, annotation=notes, _screened=read_screened(path))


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
    if sheet is not None:
        values = values.set_axis(columns := name_by_files(sheet, columns, loaded.files), axis=1)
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
    origin = loaded.format or loaded.stored
    if annotation is not None and origin is not None and origin.one_based:
        annotation = marked_one_based(annotation)
    scale = origin.scale if origin is not None and reading.scale == "auto" else reading.scale
    sizes = _library_sizes(loaded, values.columns)
    matrix = Matrix(**frames, samples=rows, annotation=annotation, scale=scale, source=source)  # type: ignore[arg-type]
    return matrix if sizes is None else replace(matrix, library_sizes=sizes.set_axis(axes[1]))


def _library_sizes(loaded: Loaded, samples: pd.Index) -> pd.Series | None:
    sizes = None if loaded.stored is None else loaded.stored.library_sizes
    if sizes is None or not sizes.index.is_unique:
        return None
    sizes = sizes.set_axis(labels(sizes.index)).reindex(samples).astype(float)
    return sizes if (sizes > 0).all() else None


def _is_anndata(data: Any) -> bool:
    return hasattr(data, "obs") and hasattr(data, "var_names")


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
        paths, summed = data if is_paths(data) else [data], reading.tx2gene is not None
        loaded = join(list_files(paths, reading.encoding, transcripts=summed), load_file)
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
    loaded = settle(loaded, source, reading.repeats)
    return loaded if reading.tx2gene is None else sum_transcripts(loaded, reading.tx2gene, source)


def _require_matrix(loaded: Loaded, source: str) -> None:
    form = loaded.format
    if form is not None and form.holds == SAMPLE:
        raise InputError(
            f"{source} is not a matrix: it is what {form.name} writes for one sample. Give the "
            "files of all the samples, or the folder that holds them."
        )


def _load(data: Any, roles: Roles, source: str, reading: Reading) -> Loaded:
    path, part = locate(data) if is_path(data) else ("", None)
    form = by_signature(path) if path else None
    if reading.pseudobulk and _is_anndata(data):
        stored = pool_cells(data.X, data.obs, data.var, reading.pseudobulk, source)
    elif reading.pseudobulk:
        if not (form and form.pool):
            raise InputError(f"{source} is not h5ad, so it has no cells to sum. Drop --pseudobulk.")
        stored = form.pool(path, part, reading.pseudobulk)
    elif form and form.load:
        stored = form.load(path, part)
    elif path:
        return parse_grid(read_grid(data, reading.encoding), roles, reading.decimal)
    elif _is_anndata(data):
        stored = split_anndata(data.X, data.obs, data.var, source)
    else:
        return numeric_frame(data, roles, source)
    if stored.container:
        roles = roles._replace(samples=roles.samples | set(labels(stored.frame.columns)))
    loaded = numeric_frame(stored.frame, roles, source, stored=True)
    notes = loaded.annotation
    if stored.annotation is not None and len(stored.annotation) == len(notes):
        own = stored.annotation.reset_index(drop=True).rename(columns=label)
        notes = pd.concat([notes.reset_index(drop=True), own], axis=1).set_axis(notes.index)
    doubts = (*loaded.doubts, *stored.doubts)
    return loaded._replace(annotation=notes, sheet=stored.sheet, doubts=doubts, stored=stored)
