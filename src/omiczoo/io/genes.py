"""Read clusterings, gene sets and lists of genes."""

import os
import re
from collections.abc import Collection, Iterable, Mapping
from itertools import chain, islice
from typing import Any, NamedTuple

import pandas as pd

from omiczoo.io.cells import clean, find_column, label, labels, natural_order
from omiczoo.io.checks import notify, require_distinct
from omiczoo.io.columns import id_columns, is_id_heading, row_ids
from omiczoo.io.data import Matrix
from omiczoo.io.files import PathLike, file_format, is_path, locate, read_lines, rereadable
from omiczoo.io.formats import GENE_SETS, require_kind
from omiczoo.io.gct import gct_body
from omiczoo.io.grid import read_frame, read_grid
from omiczoo.io.layouts import Lines
from omiczoo.io.margins import TALLIES, is_total
from omiczoo.io.matrix import read_matrix
from omiczoo.io.records import PREVIEW, open_text
from omiczoo.validation.errors import InputError, listing

_ASPECTS = {"P": "biological process", "F": "molecular function", "C": "cellular component"}
SINGLETON = "0"


class GeneSet(NamedTuple):
    description: str
    genes: frozenset[str]


def as_clustering(clusters: Any, column: str = "cluster") -> pd.Series:
    """Return each gene's cluster as a categorical, with NaN for a gene in none.

    Accepts a fit, a result folder, a file, a DataFrame, a Series or a mapping.
    """
    source = str(clusters) if is_path(clusters) else "the clustering"
    if is_path(clusters):
        clusters = _read_assignments(clusters, column)
    clusters = getattr(clusters, "assignments", clusters)
    if isinstance(clusters, pd.DataFrame):
        clusters = _cluster_column(clusters, column, source)
    if not isinstance(clusters, pd.Series | Mapping):
        raise InputError(
            f"A {type(clusters).__name__} has no clusters. Give a fit of a clustering model, its "
            "folder, a Series of clusters by gene, or a file with the columns id and cluster."
        )
    series = pd.Series(clusters)
    ids = labels(series.index).rename("id")
    require_distinct(ids, source, "gene")
    if "" in ids:
        raise InputError(f"A gene of {source} has no id. Give it one or remove its row.")
    text = [re.sub(r"^(\d+)\.0$", r"\1", label(value)) for value in series]
    names = sorted(set(text) - {SINGLETON, "", "NA"}, key=natural_order)
    if not names:
        raise InputError(f"No gene of {source} is in a cluster. Cluster 0 marks a singleton.")
    whole = all(re.fullmatch(r"-?[1-9]\d{0,15}", name) for name in names)
    categories: Any = [int(name) for name in names] if whole else names
    codes = pd.Index(names).get_indexer(pd.Index(text))
    return pd.Series(pd.Categorical.from_codes(codes, categories), ids)


def _read_assignments(path: PathLike, column: str) -> Any:
    name = os.path.expanduser(path)
    if os.path.isdir(name) and not os.path.exists(os.path.join(name, "result.nc")):
        name = os.path.join(name, "assignments.tsv")
    if os.path.isdir(name) or name.endswith(".nc"):
        from omiczoo.core.zoo import load

        return load(name)
    frame = read_frame(name, keys=("id", column.casefold()))
    return frame[:-1] if len(frame) > 1 and is_total(label(frame.iloc[-1, 0])) else frame


def _cluster_column(frame: pd.DataFrame, column: str, source: str) -> pd.Series:
    heading = find_column(frame.columns, column)
    if frame.index.inferred_type != "string" and frame.index.name != "id" and frame.shape[1] > 1:
        others = [name for name in frame.columns if name != heading]
        frame = frame.set_index(find_column(others, "id", "gene") or others[0])
    elif frame.index.name == "line":
        raise InputError(f"{source} has one column. Give the genes' ids, then their clusters.")
    if heading is None and column == "cluster" and frame.shape[1] == 1:
        heading = frame.columns[0]
    if heading is None:
        raise InputError(
            f"{source} has no column {column!r}. Choose from {listing(frame.columns, 20)} with "
            "--column (column= in Python)."
        )
    return frame[heading]


def as_gene_sets(sets: Any, genes: Collection[str] = ()) -> dict[str, GeneSet]:
    """Accept a GMT or GAF file, or a mapping from each set's name to its genes.

    Where a file could be read in two ways, the way that names more of `genes` is taken.
    """
    if isinstance(sets, Mapping):
        return {label(k): GeneSet("", frozenset(map(label, ids))) for k, ids in sets.items()}
    source, known = locate(sets)[0], {gene.casefold() for gene in genes}
    form, lines = open_text(source)
    require_kind(form, source, GENE_SETS)
    return _gaf_sets(lines, source, known) if form else _gmt_sets(lines, source, known)


def _gaf_sets(lines: Lines, source: str, known: set[str]) -> dict[str, GeneSet]:
    """A gene goes by its symbol, its database's id or a synonym, whichever the data use."""
    rows = []
    for number, line in lines:
        if line.startswith("!"):
            continue
        if len(cells := [cell.strip() for cell in line.split("\t")]) < 11:
            raise InputError(f"{source}, line {number} is not GAF. Download or export it again.")
        # NOT denies an annotation, and the evidence ND says that nothing is known.
        if "NOT" not in cells[3].split("|") and cells[6] != "ND":
            rows.append((cells[4], cells[8], cells[2], cells[1], cells[10]))
    if not rows:
        raise InputError(f"{source} has no annotations. Check that it is complete.")

    def named(at: int) -> int:
        return len(known & {name.casefold() for row in rows for name in row[at].split("|")})

    at = max((2, 3, 4), key=named)
    members: dict[tuple[str, str], set[str]] = {}
    for row in rows:
        members.setdefault(row[:2], set()).update(filter(None, row[at].split("|")))
    notify(
        f"{source} is a GAF file, so each GO term has just the genes annotated to it directly, "
        "without those of its descendants. For whole terms, and their names, use a GMT file."
    )
    return {
        term: GeneSet(_ASPECTS.get(aspect, ""), frozenset(genes))
        for (term, aspect), genes in members.items()
    }


def _gmt_sets(lines: Lines, source: str, known: set[str]) -> dict[str, GeneSet]:
    found = {}
    for number, line in lines:
        name, *rest = (clean(cell.strip().strip('"')) for cell in line.split("\t"))
        if name.startswith("#"):
            continue
        if not name or not rest:
            raise InputError(
                f"{source}, line {number} is not GMT. Give each set a line with its name, a "
                "description and its genes, separated by tabs."
            )
        if name in found:
            raise InputError(f"{source}, line {number}: the set {name!r} is repeated. Rename it.")
        found[name] = GeneSet(rest[0], frozenset(filter(None, rest[1:])))
    misplaced = [text != name and text.casefold() in known for name, (text, _) in found.items()]
    if 2 * sum(misplaced) > len(found):
        # The descriptions were left out, so what stands in their place is a gene.
        found = {name: GeneSet("", genes | {text}) for name, (text, genes) in found.items()}
    if not any(genes for _, genes in found.values()):
        raise InputError(f"{source} has no gene sets. Check that it is a GMT file.")
    return found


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
    kind = file_format(source)
    if kind == "h5ad":
        return list(read_matrix(path, repeats="sum").values.index)
    if kind in ("parquet", "r"):
        frame = read_frame(path)
        if frame.index.inferred_type == "string" or frame.index.name is not None:
            return list(labels(frame.index))
        rows = [[label(value) for value in row] for row in frame.iloc[:, :10].to_numpy(object)]
        return _ids_of(list(map(str, frame.columns[:10])), iter(rows), rows[:PREVIEW])
    with rereadable(source) as copy:
        if kind == "text":
            lines = (line.strip() for _, line in read_lines(copy) if line[0] != "#")
            first = list(islice(lines, PREVIEW))
            if not any(re.search(r'[\t,;]|" ', line) for line in first):
                ids = [clean(line.strip('"')) for line in chain(first, lines)]
                return ids[1:] if ids and is_id_heading(ids[0]) and ids[0] not in known else ids
        grid, _ = gct_body(read_grid(path if copy == source else copy, None, ragged=True))
        records = chain.from_iterable(block.records for block in grid.blocks())
        ids = _ids_of(grid.header, (cells for _, cells in records), grid.preview)
    return [grid.header[0], *ids] if grid.header[0] in known else ids


def _ids_of(header: list[str], rows: Iterable[list[str]], preview: list[list[str]]) -> list[str]:
    columns = id_columns(header, preview)
    if header == ["", "x"]:  # R's row numbers, and a vector
        columns = [1]
    parts = [[clean(row[at]) for at in columns] for row in rows]
    return row_ids(list(zip(*parts, strict=True)))
