"""Checkpoints: the finished steps of a run, kept only for the data and settings that made them."""

import dataclasses
import hashlib
import json
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import pandas as pd

from omiczoo import __version__
from omiczoo.inference.runtime import Run
from omiczoo.io.atomic import PARTIAL, whole_file
from omiczoo.validation.errors import InputError, listing

MANIFEST = "manifest.json"
ROWS = ".rows"  # where the processes of a job pass each other arrays
_STEP = ".step.npz"
_START_AGAIN = "or start again with --force (in Python, with another checkpoint folder)"


@dataclasses.dataclass(frozen=True)
class FolderStore:
    folder: Path

    def get(self, name: str) -> dict[str, np.ndarray] | None:
        path = self._path(name)
        if not path.exists():
            return None
        try:
            with np.load(path, allow_pickle=False) as arrays:
                return dict(arrays)
        except (zipfile.BadZipFile, EOFError, ValueError):
            raise InputError(f"{path} is damaged. Delete it to redo that step.") from None

    def put(self, name: str, arrays: Mapping[str, Any]) -> None:
        with whole_file(self._path(name)) as file:
            np.savez(file, **arrays)

    def _path(self, name: str) -> Path:
        short = name if len(name) < 60 else hashlib.sha256(name.encode()).hexdigest()
        return self.folder / f"{quote(short, safe='')}{_STEP}"


def open_checkpoint(
    folder: Path, model: str, settings: Mapping[str, Any], prepared: Any, run: Run, resume: bool
) -> None:
    """Claim `folder` for this run. With `resume`, refuse one that holds another run's work."""
    identity = {
        "model": model,
        "omiczoo version": __version__,
        "seed": run.seed,
        "precision": run.precision,
        **json.loads(json.dumps(settings)),
    }
    manifest = {"identity": identity, "data": fingerprint(prepared)}
    if resume and (folder / MANIFEST).exists():
        _check_same(folder, manifest)
    else:
        discard_steps(folder)
    folder.mkdir(parents=True, exist_ok=True)
    with whole_file(folder / MANIFEST) as file:
        file.write(json.dumps(manifest).encode())


def discard_steps(folder: Path) -> None:
    for step in [*folder.glob(f"*{_STEP}"), *folder.glob(f"{PARTIAL}*")]:
        step.unlink(missing_ok=True)


def _check_same(folder: Path, new: dict[str, Any]) -> None:
    try:
        old = json.loads((folder / MANIFEST).read_text())
        before, now = old["identity"], new["identity"]
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{folder / MANIFEST} is damaged. Restore it, {_START_AGAIN}.") from None
    changed = [name for name in now if before.get(name) != now[name]]
    if "draws" in changed and (now["draws"] or 0) > (before.get("draws") or 0):
        changed.remove("draws")
    if changed:
        was = listing(f"{name} was {before.get(name)}" for name in changed).replace("'", "")
        raise InputError(
            f"Cannot resume from {folder}: the settings changed ({was}). Only draws may change, "
            f"and only upwards. Use the earlier settings, {_START_AGAIN}."
        )
    if old.get("data") != new["data"]:
        raise InputError(
            f"Cannot resume from {folder}: the data changed. Use the earlier files, {_START_AGAIN}."
        )


def fingerprint(value: Any) -> str:
    """A digest of arrays, frames and plain values, however they are nested."""
    digest = hashlib.sha256()
    for part in _parts(value):
        digest.update(part)
    return digest.hexdigest()


def _parts(value: Any) -> Iterator[Any]:
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif hasattr(value, "_asdict"):
        value = value._asdict()

    if isinstance(value, Mapping):
        # `source` is a file's name, and the same data may be reached by another path.
        yield from _parts([item for item in value.items() if item[0] != "source"])
    elif isinstance(value, pd.DataFrame):
        yield from _parts([value.index, value.columns, *(c.array for _, c in value.items())])
    elif isinstance(value, pd.Series):
        yield from _parts([value.index, value.array])
    elif isinstance(value, pd.Categorical):
        yield from _parts([value.categories, value.codes])
    elif isinstance(value, list | tuple):
        yield f"[{len(value)}".encode()
        for item in value:
            yield from _parts(item)
    elif hasattr(value, "__array__"):
        array = np.asarray(value)
        yield f"{array.dtype.kind}{array.shape}".encode()
        numeric = array.dtype.kind in "biuf"
        yield np.ascontiguousarray(array).data if numeric else repr(array.tolist()).encode()
    else:
        yield f"{getattr(value, '__qualname__', None) or repr(value)};".encode()
