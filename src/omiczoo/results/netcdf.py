"""`result.nc`: a whole fit in ArviZ's netCDF layout."""

import hashlib
import io
import json
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from omiczoo.execution.provenance import Provenance
from omiczoo.results.labelled import Groups
from omiczoo.results.migrations import MIGRATIONS
from omiczoo.results.record import Record
from omiczoo.validation.errors import InputError

FORMAT = 3

_COMPRESS_FROM = 4096  # values; below this, HDF5's chunk index outweighs the saving


def write_fit(record: Record, stored: Groups, derived: Groups, path: Path) -> None:
    """`derived` groups are there for ArviZ to open, and are not read back."""
    names = {"provenance": record.provenance._asdict(), "groups": list(stored)}
    text, groups = json.dumps(record._asdict() | names), {**stored, **derived}
    attributes = {
        "omiczoo_format": FORMAT,
        "omiczoo_record": text,
        "omiczoo_checksum": _checksum(text, stored),
    }
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups})
    encoding = {
        f"/{name}": {
            key: {"zlib": True, "complevel": 1, "shuffle": True}
            for key, variable in group.data_vars.items()
            if variable.dtype.kind in "biuf" and variable.size >= _COMPRESS_FROM
        }
        for name, group in groups.items()
    }
    # HDF5 can crash the process when its disk fills, so it writes to memory, and Python to disk.
    buffer = io.BytesIO()
    tree.to_netcdf(buffer, engine="h5netcdf", encoding=encoding)  # type: ignore[call-overload]
    path.write_bytes(buffer.getbuffer())


def read_fit(path: Path) -> tuple[Record, Groups]:
    damaged = InputError(f"{path} is damaged or incomplete. Restore it from a copy, or fit again.")
    with path.open("rb") as file:
        try:
            with xr.open_datatree(file, engine="h5netcdf", decode_timedelta=False) as tree:
                attributes = dict(tree.attrs)
                _check_format(path, attributes.get("omiczoo_format"))
                record = json.loads(attributes["omiczoo_record"])
                groups: Groups = {
                    name: tree[name].to_dataset().load().drop_encoding()
                    for name in record["groups"]
                }
        except (InputError, MemoryError):
            raise
        except Exception as error:  # HDF5 reports damage through many types
            raise damaged from error
    if _checksum(attributes["omiczoo_record"], groups) != attributes.get("omiczoo_checksum"):
        raise damaged
    for version in range(int(attributes["omiczoo_format"]), FORMAT):
        record, groups = MIGRATIONS[version](record, groups)
    typed = {
        "warnings": tuple(record["warnings"]),
        "provenance": Provenance(**record["provenance"]),
    }
    return Record(**{name: (record | typed)[name] for name in Record._fields}), groups


def _check_format(path: Path, version: Any) -> None:
    if version is None:
        raise InputError(f"{path} was not written by omiczoo. Give the folder of a saved fit.")
    if version > FORMAT:
        raise InputError(
            f"{path} has format {version}, from a newer omiczoo; this one reads formats up to "
            f"{FORMAT}. Upgrade omiczoo to open it."
        )


def _checksum(record: str, groups: Groups) -> str:
    """A digest of the content, since HDF5 reads a flipped bit in its data without complaint."""
    digest = hashlib.sha256(record.encode())
    for name in sorted(groups):
        for key, variable in sorted(groups[name].variables.items(), key=lambda item: str(item[0])):
            digest.update(json.dumps([name, key, variable.dims, variable.shape]).encode())
            values = variable.values
            if values.dtype.kind in "biuf":
                if values.dtype.kind == "f":
                    values = np.where(np.isnan(values), np.nan, values)  # one bit pattern
                digest.update(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).data)
            else:
                digest.update(json.dumps(values.ravel().tolist()).encode())
    return digest.hexdigest()
