"""Read a list of genes, or the ids of any table or matrix."""

import os
import re
from collections.abc import Collection, Iterable
from itertools import chain, islice
from typing import Any

import pandas as pd

from omiczoo.io.cells import clean, label, labels
from omiczoo.io.data import Matrix
from omiczoo.io.files import PathLike, is_path, is_workbook, locate, read_lines, rereadable
from omiczoo.io.formats import by_signature
from omiczoo.io.matrices.columns import id_columns, is_id_heading, row_ids
from omiczoo.io.matrices.margins import TALLIES
from omiczoo.io.matrix import read_matrix
from omiczoo.io.text.grid import read_frame, read_grid
from omiczoo.io.text.records import PREVIEW
from omiczoo.validation.errors import InputError


def as_gene_list(genes: Any, known: Collection[str] = ()) -> pd.Index:
    """Accept ids, a Matrix or a DataFrame, or a file: a list, a table or a matrix.

    The first line of a file is no header if it names one of the `known` genes.
    """
    if is_path(genes) and os.path.isdir(genes):
        genes = read_matrix(genes)
    elif is_path(genes):
        genes = [gene for gene in _read_ids(genes, known) if gene and gene not in TALLIES]
    if isinstance(genes, Matrix):
        genes = genes.values
    if isinstance(genes, pd.DataFrame):
        genes = genes.index
    if not isinstance(genes, Iterable):
        raise InputError(f"Expected genes' ids or a file of them, not a {type(genes).__name__}.")
    return labels(pd.Index(list(genes))).unique()


def _read_ids(path: PathLike, known: Collection[str]) -> list[str]:
    source, _ = locate(path)
    if by_signature(source):
        frame = read_frame(path)
        if frame.index.inferred_type == "string" or frame.index.name is not None:
            return list(labels(frame.index))
        rows = [[label(value) for value in row] for row in frame.iloc[:, :10].to_numpy(object)]
        return _ids_of(list(map(str, frame.columns[:10])), iter(rows), rows[:PREVIEW])
    with rereadable(source) as copy:
        if not is_workbook(copy):
            lines = (line.strip() for _, line in read_lines(copy) if line[0] != "#")
            first = list(islice(lines, PREVIEW))
            if not any(re.search(r'[\t,;]|" ', line) for line in first):
                ids = [clean(line.strip('"')) for line in chain(first, lines)]
                return ids[1:] if ids and is_id_heading(ids[0]) and ids[0] not in known else ids
        grid = read_grid(path if copy == source else copy, None, ragged=True)
        records = chain.from_iterable(block.records for block in grid.blocks())
        ids = _ids_of(grid.header, (cells for _, cells in records), grid.preview)
    return [grid.header[0], *ids] if grid.header[0] in known else ids


def _ids_of(header: list[str], rows: Iterable[list[str]], preview: list[list[str]]) -> list[str]:
    columns = id_columns(header, preview)
    if header == ["", "x"]:  # R's row numbers, and a vector
        columns = [1]
    parts = [[clean(row[at]) for at in columns] for row in rows]
    return row_ids(list(zip(*parts, strict=True)))
