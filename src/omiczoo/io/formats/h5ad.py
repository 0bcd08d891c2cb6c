"""AnnData, in memory or as h5ad."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from omiczoo.io.files import damage_reported, optional
from omiczoo.io.formats.base import MATRIX, Format, Stored
from omiczoo.io.limits import check_size
from omiczoo.validation.errors import InputError, listing


def _load(path: str, layer: str | None) -> Stored:
    anndata = optional("anndata", "anndata", f"Reading {path}")
    h5py = optional("h5py", "anndata", f"Reading {path}")
    with damage_reported(path, KeyError, TypeError, ValueError), h5py.File(path) as file:
        if "obs" not in file or "var" not in file:
            raise InputError(f"{path} is HDF5 but not AnnData. Export it as h5ad or TSV.")
        name = "X" if layer is None else f"layers/{layer}"
        if name not in file:
            layers = listing(file.get("layers", ())) or "none"
            raise InputError(f"{path} has no {name}. Its layers are {layers}: write {path}#LAYER.")
        rows, columns = (
            file[name].attrs["shape"] if "shape" in file[name].attrs else file[name].shape
        )
        check_size(path, int(rows) * int(columns), "values")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about old layouts
            values, obs, var = (anndata.io.read_elem(file[key]) for key in (name, "obs", "var"))
    return split_anndata(values, obs, var, path)


def split_anndata(values: Any, obs: pd.DataFrame, var: pd.DataFrame, source: str) -> Stored:
    """Return the matrix and the sample sheet. AnnData has samples in rows, so it is transposed."""
    if values is None:
        raise InputError(f"{source} has no X. Put the values there.")
    check_size(source, len(obs) * len(var), "values")
    if hasattr(values, "to_memory"):
        values = values.to_memory()
    dense = values.toarray() if hasattr(values, "toarray") else np.asarray(values)
    frame = pd.DataFrame(dense.T, var.index, obs.index, copy=False)
    return Stored(frame, obs if len(obs.columns) else None, container=True)


H5AD = Format("h5ad", MATRIX, signatures=(b"\x89HDF",), load=_load)
