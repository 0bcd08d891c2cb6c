"""AnnData, in memory or as h5ad."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from omiczoo.io.cells import find_column, label
from omiczoo.io.checks import require_distinct
from omiczoo.io.files import damage_reported, optional
from omiczoo.io.formats.base import MATRIX, Format, Stored
from omiczoo.io.limits import check_size
from omiczoo.validation.errors import InputError, listing

_CELLS = 5000  # from this many sparse samples, they are likely to be single cells
_FEWEST_CELLS = 10  # in a sample, as is usual (Crowell et al. 2020)
_BLOCK_VALUES = 2**24  # read at one time, counted as if they were dense


@contextmanager
def _opened(path: str, layer: str | None) -> Iterator[tuple[Any, pd.DataFrame, pd.DataFrame, str]]:
    """Yield the values, still on disk, `obs`, `var`, and in words what else could be read."""
    anndata = optional("anndata", "anndata", f"Reading {path}")
    h5py = optional("h5py", "anndata", f"Reading {path}")
    with damage_reported(path, KeyError, TypeError, ValueError), h5py.File(path) as file:
        if "obs" not in file or "var" not in file:
            raise InputError(f"{path} is HDF5 but not AnnData. Export it as h5ad or TSV.")
        parts = {name: f"layers/{name}" for name in file.get("layers", ())}
        parts = ({"raw": "raw/X"} if "raw/X" in file else {}) | parts
        others = f"Its layers are {listing(parts) or 'none'}: write {path}#LAYER."
        name = "X" if layer is None else parts.get(layer, f"layers/{layer}")
        if name not in file:
            raise InputError(f"{path} has no {name}. {others}")
        with warnings.catch_warnings(action="ignore"):  # about old layouts
            obs = anndata.io.read_elem(file["obs"])
            var = anndata.io.read_elem(file["raw/var" if name == "raw/X" else "var"])
            dense = isinstance(file[name], h5py.Dataset)
            values = file[name] if dense else anndata.io.sparse_dataset(file[name])
        yield values, obs, var, others if parts and layer is None else ""


def _load(path: str, layer: str | None) -> Stored:
    with _opened(path, layer) as (values, obs, var, others):
        stored = split_anndata(values, obs, var, path)
    if others and (stored.frame < 0).any(axis=None) and re.search(r"\b(raw|counts)\b", others):
        doubt = f"The X of {path} has negative values, as after scaling, and may lack genes."
        return stored._replace(doubts=(*stored.doubts, f"{doubt} {others}"))
    return stored


def _pool(path: str, layer: str | None, columns: Sequence[str]) -> Stored:
    with _opened(path, layer) as (values, obs, var, others):
        return pool_cells(values, obs, var, columns, path, others)


def split_anndata(values: Any, obs: pd.DataFrame, var: pd.DataFrame, source: str) -> Stored:
    """AnnData has samples in rows, so it is transposed."""
    if values is None:
        raise InputError(f"{source} has no X. Put the values there.")
    hint = (
        "If these are single cells, sum "
        "them with --pseudobulk COLUMNS (pseudobulk= in read_matrix)."
    )
    try:
        check_size(source, len(obs) * len(var), "values")
    except InputError as error:
        raise InputError(f"{error} {hint}") from None
    values = values.to_memory() if hasattr(values, "to_memory") else values
    many = sparse.issparse(values) and len(obs) >= _CELLS
    dense = values.toarray() if sparse.issparse(values) else np.asarray(values)
    frame = pd.DataFrame(dense.T, var.index, obs.index, copy=False)
    doubts = (f"{source} has {len(obs):,} samples. {hint}",) if many else ()
    return Stored(frame, obs if len(obs.columns) else None, var, container=True, doubts=doubts)


def pool_cells(
    values: Any,
    obs: pd.DataFrame,
    var: pd.DataFrame,
    columns: Sequence[str],
    source: str,
    others: str = "",
) -> Stored:
    """Sum the cells that agree in `columns`, a block at a time and with no block made dense."""
    headings = [find_column(obs.columns, name) for name in columns]
    if None in headings:
        absent = columns[headings.index(None)]
        raise InputError(
            f"The obs of {source} has no column {absent!r}. Choose from {listing(obs.columns, 20)}."
        )
    keys = obs[headings].astype(object).map(label)
    known = (keys != "").all(axis=1).to_numpy()
    codes, groups = pd.MultiIndex.from_frame(keys[known]).factorize()
    if not known.any():
        raise InputError(f"No cell of {source} has a value of {listing(headings)}. Check its obs.")
    check_size(source, len(groups) * len(var), "values")
    member = sparse.csc_array(
        (np.ones(len(codes)), (codes, np.flatnonzero(known))), (len(groups), len(obs))
    )
    sums, by_gene = np.zeros((len(groups), len(var))), getattr(values, "format", "") == "csc"
    length, across = (len(var), len(obs)) if by_gene else (len(obs), len(var))
    step = max(1, _BLOCK_VALUES // across)
    for part in (slice(at, min(at + step, length)) for at in range(0, length, step)):
        block = values[:, part] if by_gene else values[part]
        entries = block.data if sparse.issparse(block) else np.asarray(block)
        if not (entries >= 0).all() or (entries % 1 > 0).sum() > 0.99 * np.count_nonzero(entries):
            raise InputError(
                f"The values of {source} are not counts, so their sums mean nothing. "
                f"{others or 'Give the raw counts.'}"
            )
        total = (member if by_gene else member[:, part]) @ block
        sums[:, part if by_gene else slice(None)] += (
            total.toarray() if sparse.issparse(total) else total
        )
    names = pd.Index(["_".join(group) for group in groups])
    require_distinct(names, f"The pseudobulk of {source}", "sample")
    cells = obs[known].groupby(codes)
    sheet = cells.first().loc[:, cells.nunique(dropna=False).max() == 1].assign(cells=cells.size())
    doubts = []
    if lost := np.count_nonzero(~known):
        doubts.append(f"{lost:,} cells of {source} lack {listing(headings)}, and were left out.")
    if len(few := names[sheet["cells"] < _FEWEST_CELLS]):
        doubts.append(
            f"The samples {listing(few)} have under {_FEWEST_CELLS} cells each, and will be "
            "noisy. To drop them, give a sheet without them and --listed-only."
        )
    frame = pd.DataFrame(sums.T, var.index, names)
    return Stored(
        frame, sheet.set_axis(names), var, container=True, scale="counts", doubts=tuple(doubts)
    )


H5AD = Format("h5ad", MATRIX, signatures=(b"\x89HDF",), load=_load, pool=_pool)
