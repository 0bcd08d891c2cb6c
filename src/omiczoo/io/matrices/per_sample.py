"""Join the files that Salmon, STAR and their like write for each sample."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import pandas as pd

from omiczoo.io.checks import require_distinct
from omiczoo.io.files import PathLike, is_workbook
from omiczoo.io.formats import FORMATS, by_headings, by_signature
from omiczoo.io.formats.base import SAMPLE, Format, Loaded
from omiczoo.io.text.grid import read_grid
from omiczoo.validation.errors import InputError, listing

_SUFFIXES = re.compile(
    r"([._-]?ReadsPerGene|(^|[._-])(out|tab|genes|isoforms|results|quant|sf|abundance|htseq"
    r"|(feature|gene)?counts?|txt|tsv|csv|gz|bz2|xz))+$",
    re.IGNORECASE,
)


def list_files(paths: Sequence[PathLike], encoding: str | None, *, transcripts: bool) -> list[str]:
    """Put in each folder's place the per-sample files that it holds."""
    names = [os.path.expanduser(path) for path in paths]
    found = [
        _in_folder(Path(name), encoding, transcripts) if os.path.isdir(name) else [name]
        for name in names
    ]
    return [name for group in found for name in group]


def _in_folder(folder: Path, encoding: str | None, transcripts: bool) -> list[str]:
    """Look first for the names that tools give their files, and then into files of any name."""

    def matching(pattern: str) -> list[Path]:
        found = (path for depth in range(3) for path in folder.glob("*/" * depth + pattern))
        wanted = (path for path in found if not (transcripts and ".genes." in path.name))
        return sorted(path for path in wanted if path.is_file() and path.name[0] != ".")

    for pattern in (pattern for form in FORMATS for pattern in form.files):
        if files := matching(pattern) + matching(f"{pattern}.gz"):
            return sorted(map(str, files))
    formats = {path: _format_of(path, encoding) for path in matching("*")}
    tools = [form for form in FORMATS if form.holds == SAMPLE or form.per_sample]
    files = [path for path, form in formats.items() if form in tools]
    if not files:
        raise InputError(
            f"{folder} is a folder without files of single samples from "
            f"{', '.join(form.name for form in tools)}. Give the path of a matrix, or list the "
            "files to join."
        )
    suffixes = {path.suffix for path in files}
    if empty := [path for path in formats if path.suffix in suffixes and not path.stat().st_size]:
        raise InputError(f"{empty[0]} is empty. If it is a sample's, make it again or remove it.")
    return list(map(str, files))


def _format_of(path: Path, encoding: str | None) -> Format | None:
    try:
        if is_workbook(str(path)) or by_signature(str(path)):
            return None
        grid = read_grid(path, encoding)
    except InputError:  # logs, alignments and the like
        return None
    return grid.format or by_headings(grid.header)


def join(paths: Sequence[str], load: Callable[[str], Loaded]) -> Loaded:
    """Put the files' columns side by side, matched by id."""
    first = load(paths[0])
    form = first.format

    def parts() -> Iterator[Loaded]:
        yield first
        for path in paths[1:]:
            if (part := load(path)).format != form:
                kinds = [f"a {f.name} file" if f else "a plain table" for f in (form, part.format)]
                raise InputError(
                    f"{paths[0]} is {kinds[0]}, but {path} is {kinds[1]}. Give files of one kind, "
                    "and a sample sheet with --samples."
                )
            yield part

    if form and form.join:
        return form.join(parts())
    frames = [
        _aligned(part.values, first.values.index, path, paths[0])
        for part, path in zip(parts(), paths, strict=True)
    ]
    values = pd.concat(form.choose(frames, paths) if form and form.choose else frames, axis=1)
    single = form is not None and form.holds == SAMPLE
    files: tuple[str, ...] = ()
    if values.shape[1] == len(paths) and (single or not values.columns.is_unique):
        values.columns, files = pd.Index(_sample_names(paths)), tuple(paths)
    # A length that is estimated in each sample does not describe the rows of all.
    own = first.annotation.columns.str.contains("eff|TPM|FPKM|coverage", case=False) & single
    return Loaded(values, first.annotation.loc[:, ~own], None, form, first.doubts, files=files)


def _aligned(values: pd.DataFrame, ids: pd.Index, path: str, first: str) -> pd.DataFrame:
    if values.index.equals(ids):
        return values.set_axis(ids)
    if len(odd := ids.symmetric_difference(values.index)):
        raise InputError(
            f"{path} and {first} do not have the same ids: only one has {listing(odd, 3)}. Count "
            "all samples against one annotation. A sample sheet goes after --samples."
        )
    require_distinct(values.index, path, "id")
    return values.loc[ids]


def _sample_names(paths: Sequence[str]) -> list[str]:
    """A file's own name, or else that of the nearest folder in which the paths differ."""
    places = [Path(os.path.abspath(path)) for path in paths]
    names = [_SUFFIXES.sub("", place.name) for place in places]
    while ("" in names or len(set(names)) < len(names)) and any(place.name for place in places):
        places = [place.parent for place in places]
        names = [place.name for place in places]
    if "" in names:
        raise InputError(
            f"The files {listing(paths, 3)} cannot be told apart by their names or their folders. "
            "List each once, and name each after its sample."
        )
    return names
