"""Read clusterings, gene sets and lists of genes."""

import os
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import pandas as pd

from omiczoo.io.cells import clean, find_column, label, labels, natural_order
from omiczoo.io.checks import require_distinct
from omiczoo.io.columns import is_id_heading
from omiczoo.io.data import Matrix
from omiczoo.io.files import PathLike, file_format, is_path, locate, read_lines
from omiczoo.io.grid import read_frame
from omiczoo.io.records import PREVIEW
from omiczoo.validation.errors import InputError, listing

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
    return read_frame(name, keys=("id", column.casefold()))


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


def as_gene_sets(sets: Any) -> dict[str, GeneSet]:
    """Accept a GMT file, or a mapping from each set's name to its genes."""
    if isinstance(sets, Mapping):
        return {label(k): GeneSet("", frozenset(map(label, genes))) for k, genes in sets.items()}
    source, found = locate(sets)[0], {}
    for number, line in read_lines(source):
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
    if not any(genes for _, genes in found.values()):
        raise InputError(f"{source} has no gene sets. Check that it is a GMT file.")
    return found


def as_gene_list(genes: Any) -> pd.Index:
    """Accept ids, a Matrix or a DataFrame, or a file with the ids in its first column."""
    if is_path(genes):
        genes = _read_ids(genes)
    if isinstance(genes, Matrix):
        genes = genes.values
    if isinstance(genes, pd.DataFrame):
        genes = genes.index
    if not isinstance(genes, Iterable):
        raise InputError(f"Expected genes' ids or a file of them, not a {type(genes).__name__}.")
    return labels(pd.Index(list(genes))).unique()


def _read_ids(path: PathLike) -> Any:
    source, _ = locate(path)
    if file_format(source) == "text":
        ids = [clean(line.strip().strip('"')) for _, line in read_lines(source) if line[0] != "#"]
        if not any(re.search(r"[\t,;]", line) for line in ids[:PREVIEW]):
            # A plain list, whose header is optional.
            return ids[1:] if ids and is_id_heading(ids[0]) else ids
    return read_frame(path).iloc[:, 0]
