"""Replace a file, or a folder's files together, so that a crash cannot spoil the old ones.

A folder's new files are written to a hidden staging folder. One rename then marks them complete,
and they are moved into place. Whoever next opens the folder finishes a move that was cut short.
"""

import json
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

PARTIAL = ".omiczoo-"
STAGING = ".staging-"
_COMPLETE = ".complete"
_OUTDATED = ".outdated.json"


@contextmanager
def whole_file(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a temporary file, which takes the place of `path` if the block ends well."""
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f"{PARTIAL}{secrets.token_hex(6)}.tmp")
    try:
        with temporary.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def replacing(folder: Path, outdated: Iterable[str] = ()) -> Iterator[Path]:
    """Yield a place to write files. On success they enter `folder`, and `outdated` ones leave."""
    created = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    for abandoned in folder.glob(f"{STAGING}*"):
        shutil.rmtree(abandoned, ignore_errors=True)
    staging = Path(tempfile.mkdtemp(prefix=STAGING, dir=folder))
    try:
        yield staging
        leaving = set(outdated) - {path.name for path in staging.iterdir()}
        (staging / _OUTDATED).write_text(json.dumps(sorted(leaving)))
        for path in staging.iterdir():
            with path.open("r+b") as file:
                os.fsync(file.fileno())
        staging.rename(folder / _COMPLETE)
    except BaseException:
        shutil.rmtree(staging, ignore_errors=True)
        if created:
            with suppress(OSError):
                folder.rmdir()
        raise
    finish_replacing(folder)


def finish_replacing(folder: Path) -> None:
    complete = folder / _COMPLETE
    if not complete.is_dir():
        return
    # A reader may be finishing the same move, so any of these can already have been done.
    with suppress(FileNotFoundError):
        for name in json.loads((complete / _OUTDATED).read_text()):
            (folder / Path(name).name).unlink(missing_ok=True)
        (complete / _OUTDATED).unlink()
    for path in sorted(complete.glob("*")):
        with suppress(FileNotFoundError):
            path.replace(folder / path.name)
    with suppress(FileNotFoundError):
        complete.rmdir()
