"""Write tables that are whole or absent, and safe to open in a spreadsheet."""

import gzip
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import pandas as pd

from omiczoo.io.atomic import whole_file
from omiczoo.io.cells import neutralise
from omiczoo.io.data import Matrix
from omiczoo.io.files import PathLike

_DIALECT: dict[str, Any] = {"sep": "\t", "index": False, "na_rep": "NA", "lineterminator": "\n"}


def write_tsv(frame: pd.DataFrame, path: PathLike) -> None:
    """Write the columns, but not the index, as UTF-8. A name that ends in .gz is compressed.

    Text that a spreadsheet would run as a formula gets a leading apostrophe, which omiczoo's
    readers take off again.
    """
    with whole_file(path) as file:
        packed = str(path).endswith(".gz")
        with gzip.GzipFile("", "wb", 6, file, mtime=0) if packed else nullcontext(file) as stream:
            _neutralised(frame).to_csv(stream, **_DIALECT)


def tsv_text(frame: pd.DataFrame) -> str:
    return _neutralised(frame).to_csv(**_DIALECT)


def _neutralised(frame: pd.DataFrame) -> pd.DataFrame:
    safe = frame.set_axis([neutralise(str(name)) for name in frame.columns], axis=1)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind == "O":
            cells = frame.iloc[:, position].to_numpy(dtype=object)
            text = [neutralise(cell) if isinstance(cell, str) else cell for cell in cells]
            safe.isetitem(position, pd.Series(text, dtype=object).to_numpy())
    return safe


def write_matrix(frame: pd.DataFrame, path: PathLike) -> None:
    """Write a matrix with its ids in the first column, and counts without a decimal point."""
    values = frame.to_numpy(dtype=float)
    if (abs(values) < 2**53).all() and (values == values.round()).all():
        frame = frame.astype("int64")
    write_tsv(frame.rename_axis("id").reset_index(allow_duplicates=True), path)


def write_data(matrix: Matrix, folder: Path, stem: str) -> None:
    """Write a matrix, with its sheet and covariates, as the files that a model's command takes."""
    frames = {stem: matrix.values, "control": matrix.control, "totals": matrix.totals}
    for name, frame in frames.items():
        if frame is not None:
            write_matrix(frame, folder / f"{name}.tsv")
    if matrix.samples is not None:
        # An AnnData's obs often has a `sample` column of its own, beside the names in its index.
        sheet = matrix.samples.rename(columns={"sample": "obs_sample"})
        write_tsv(sheet.rename_axis("sample").reset_index(), folder / "samples.tsv")
