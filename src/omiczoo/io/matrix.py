"""Read a matrix of genes or loci by samples."""

from collections.abc import Collection
from typing import Any

import pandas as pd

from omiczoo.io.cells import column_key
from omiczoo.io.checks import notify
from omiczoo.io.containers import read_h5ad, read_parquet, split_anndata
from omiczoo.io.data import Matrix
from omiczoo.io.files import PathLike, file_format, is_path, locate
from omiczoo.io.frames import REPEATS, assemble, numeric_frame, settle
from omiczoo.io.grid import read_grid
from omiczoo.io.parse import parse_grid
from omiczoo.io.sheet import SAMPLE_HEADINGS, as_sheet
from omiczoo.validation.arguments import check_choice


def read_matrix(
    path: PathLike,
    samples: Any = None,
    *,
    control: Any = None,
    totals: Any = None,
    encoding: str | None = None,
    decimal: str | None = None,
    transpose: bool = False,
    repeats: str = "refuse",
) -> Matrix:
    """Read a matrix with genes or loci in rows, samples in columns and ids in its first column.

    The format is told from the content: delimited text (which may be compressed), xlsx, Parquet,
    h5ad, GCT, a GEO series matrix, or the output of featureCounts or multiBamSummary.

    Args:
        path: the file. `book.xlsx#name` picks a worksheet, and `data.h5ad#name` a layer.
        samples: the sample sheet, as a path or a DataFrame. It is matched by name.
        control: counts of matched controls, under the same ids and sample names.
        totals: the number of trials behind each count, likewise.
        encoding: the encoding of text files that have no byte-order mark and are not UTF-8.
        decimal: "." or ",", for numbers such as 1,234 that could be read either way.
        transpose: the files have samples in rows.
        repeats: what to do with rows or columns that share a name: "refuse", "number" them,
            or take their "sum" or "mean".
    """
    check_choice("repeats", repeats, REPEATS)
    locate(path)
    options: dict[str, Any] = {
        "encoding": encoding,
        "decimal": decimal,
        "transpose": transpose,
        "repeats": repeats,
    }
    return build_matrix(path, samples, {"control": control, "totals": totals}, str(path), **options)


def build_matrix(
    data: Any,
    samples: Any,
    companions: dict[str, Any],
    source: str,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    transpose: bool = False,
    repeats: str = "refuse",
) -> Matrix:
    """Put a Matrix together from parts, each of which is in a file or in memory."""
    sheet = None if samples is None else as_sheet(samples, encoding, decimal)
    known = frozenset(() if sheet is None else sheet.frame.index)

    def load(part: Any, name: str) -> tuple[pd.DataFrame, pd.DataFrame | None]:
        frame, own_sheet = _load(part, known, name, encoding, decimal)
        return settle(frame.T if transpose else frame, name, repeats), own_sheet

    values, own_sheet = load(data, source)
    if sheet is None and own_sheet is not None and not transpose:
        sheet = as_sheet(own_sheet.rename_axis("sample"))
    elif sheet is None and not transpose and column_key(values.index.name) in SAMPLE_HEADINGS:
        notify(
            f"The first column of {source} is headed {values.index.name!r}, so it may be "
            "transposed. If samples are in rows, use --transpose (transpose=True in Python)."
        )
    loaded = {}
    for role, part in companions.items():
        if part is not None:
            name = str(part) if is_path(part) else f"the {role}"
            loaded[role] = load(part, name)[0], name
    return assemble(values, sheet, loaded, source)


def _load(
    data: Any, known: Collection[str], source: str, encoding: str | None, decimal: str | None
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Return the values, and the sample sheet if the data carry one."""
    sheet = None
    if is_path(data):
        path, part = locate(data)
        kind = file_format(path)
        if kind == "h5ad":
            data, sheet = read_h5ad(path, part)
        elif kind == "parquet":
            data = read_parquet(path)
        else:
            return parse_grid(read_grid(data, encoding), known, decimal)
    elif hasattr(data, "obs") and hasattr(data, "var_names"):
        data, sheet = split_anndata(data.X, data.obs, data.var, source)
    return numeric_frame(data, known if sheet is None else set(sheet.index), source), sheet
