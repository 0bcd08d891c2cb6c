"""The result folder: what it holds, and when it may be written."""

import json
import math
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from omiczoo.io.atomic import STAGING, finish_replacing, replacing
from omiczoo.io.write import write_tsv
from omiczoo.results.labelled import Groups
from omiczoo.results.netcdf import FORMAT, read_fit, write_fit
from omiczoo.results.record import Record
from omiczoo.validation.errors import InputError, listing

RESULT = "result.nc"
SUMMARY = "summary.json"
REPORT = "report.html"
CHECKPOINT = ".checkpoint"


def check_destination(folder: Path, *, force: bool) -> None:
    """Refuse a folder that is in use or cannot be written. Leaves nothing behind."""
    try:
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        if not nearest.is_dir():
            raise InputError(f"Cannot write to {folder}: {nearest} is a file. Choose a folder.")
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Choose another folder."
        ) from None
    if force or not folder.exists():
        return
    finish_replacing(folder)
    names = sorted(path.name for path in folder.iterdir())
    if names := [name for name in names if not name.startswith((CHECKPOINT, STAGING))]:
        holds = "a result" if RESULT in names else f"other files ({listing(names, 3)})"
        raise InputError(
            f"{folder} already holds {holds}. Choose another folder, or write there anyway with "
            "--force (force=True in Python)."
        )


def write_folder(
    folder: Path,
    record: Record,
    stored: Groups,
    derived: Groups,
    tables: Mapping[str, pd.DataFrame],
    texts: Mapping[str, str],
) -> None:
    """Write `result.nc`, a TSV for each table's stem, the named texts and `summary.json`."""
    finish_replacing(folder)
    with replacing(folder, outdated=_earlier_files(folder)) as staging:
        write_fit(record, stored, derived, staging / RESULT)
        for stem, table in tables.items():
            write_tsv(table, staging / f"{stem}.tsv")
        for name, text in texts.items():
            (staging / name).write_text(text, encoding="utf-8")
        files = sorted([SUMMARY, *(file.name for file in staging.iterdir())])
        text = json.dumps(_finite({**_summary(record), "files": files}), indent=2, allow_nan=False)
        (staging / SUMMARY).write_text(text + "\n", encoding="utf-8")


def read_folder(path: str | os.PathLike[str]) -> tuple[Record, Groups]:
    """Read a result from its folder or its `result.nc`."""
    file = Path(path).expanduser()
    if file.is_dir():
        if os.access(file, os.W_OK):
            finish_replacing(file)
        if not (file / RESULT).exists() and (file / CHECKPOINT).exists():
            raise InputError(f"The fit in {file} did not finish. Run it again with --resume.")
        file /= RESULT
    if not file.is_file():
        raise InputError(f"{file} does not exist. Give the folder of a saved fit.")
    return read_fit(file)


def _summary(record: Record) -> dict[str, Any]:
    return {
        "model": record.model,
        "form": record.form,
        "version": record.provenance.versions["omiczoo"],
        "format": FORMAT,
        "seed": record.provenance.seed,
        "settings": record.settings,
        "converged": record.converged,
        "warnings": list(record.warnings),
        **record.metrics,
    }


def _earlier_files(folder: Path) -> list[str]:
    """The files of the result being replaced, which would mislead if they stayed."""
    try:
        earlier = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
        return list(earlier["files"]) if earlier["model"] and (folder / RESULT).exists() else []
    except (OSError, ValueError, KeyError, TypeError):
        return []


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
