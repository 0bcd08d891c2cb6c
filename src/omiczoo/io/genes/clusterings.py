"""Read a clustering of genes."""

import os
import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from omiczoo.io.cells import find_column, label, labels, natural_order
from omiczoo.io.checks import doubt_dates, require_distinct
from omiczoo.io.files import PathLike, is_path
from omiczoo.io.matrices.margins import is_total
from omiczoo.io.text.grid import read_frame
from omiczoo.validation.errors import InputError, listing

SINGLETON = "0"


def as_clustering(clusters: Any, column: str = "cluster") -> pd.Series:
    """Return each gene's cluster as a categorical, with NaN for a gene in none.

    Accepts a fit, a file or its folder, a DataFrame, a Series or a mapping.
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
    doubt_dates(ids, source)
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


def _read_assignments(path: PathLike, column: str) -> pd.DataFrame:
    name = os.path.expanduser(path)
    if os.path.isdir(name):
        name = os.path.join(name, "assignments.tsv")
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
