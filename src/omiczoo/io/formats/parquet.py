"""Parquet."""

from omiczoo.io.files import damage_reported, optional
from omiczoo.io.formats.base import MATRIX, Format, Stored
from omiczoo.io.limits import check_size


def _load(path: str, part: str | None) -> Stored:
    parquet = optional("pyarrow.parquet", "parquet", f"Reading {path}")
    with damage_reported(path, ValueError, NotImplementedError), parquet.ParquetFile(path) as file:
        check_size(path, file.metadata.num_rows * file.metadata.num_columns, "values")
        return Stored(file.read().to_pandas())


PARQUET = Format("Parquet", MATRIX, signatures=(b"PAR1",), load=_load)
