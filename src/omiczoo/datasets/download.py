"""Find a public file: under OMICZOO_DATA, in the cache, or else at its pinned address."""

import os
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import platformdirs
import pooch

from omiczoo.validation.errors import InputError

HOST = "https://raw.githubusercontent.com"
_TIMEOUT_SECONDS = 30


class Source(NamedTuple):
    """A file in a GitHub repository, pinned so that it cannot change under a user."""

    repository: str
    commit: str
    path: str
    sha256: str

    @property
    def name(self) -> str:
        return PurePosixPath(self.path).name

    @property
    def url(self) -> str:
        return f"{HOST}/{self.repository}/{self.commit}/{self.path}"


def fetch(source: Source) -> Path:
    """Return a local copy, whose checksum is right."""
    if own := _own_copy(source):
        return own
    cache = platformdirs.user_cache_path("omiczoo") / "data"
    try:
        downloader = pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)
        pooch.retrieve(source.url, source.sha256, source.name, cache, downloader=downloader)
    except (OSError, ValueError) as error:  # pooch has by now deleted what it could not verify
        cause = "the download failed" if isinstance(error, OSError) else "its checksum was wrong"
        raise InputError(
            f"Could not get {source.name}: {cause} ({type(error).__name__}). Try again, or "
            f"download {source.url} elsewhere and put it in {cache}, or in the folder that "
            f"OMICZOO_DATA names. Its SHA-256 is {source.sha256}."
        ) from None
    return cache / source.name


def _own_copy(source: Source) -> Path | None:
    if not (root := os.environ.get("OMICZOO_DATA")):
        return None
    for folder in ("", "originals", "data/originals"):
        if (path := Path(root).expanduser() / folder / source.name).is_file():
            if pooch.file_hash(str(path)) != source.sha256:
                raise InputError(
                    f"{path} is not the published file: its checksum differs. Replace it with "
                    f"{source.url}, or remove it."
                )
            return path
    return None
