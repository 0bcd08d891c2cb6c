"""Join the files that Salmon, STAR and their like write for each sample."""

import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import pandas as pd

from omiczoo.io.checks import notify, require_distinct
from omiczoo.io.files import PathLike, file_format
from omiczoo.io.formats import FORMATS, SAMPLE, STRANDS, Format, by_headings
from omiczoo.io.frames import Loaded
from omiczoo.io.grid import read_grid
from omiczoo.validation.errors import InputError, listing

_SUFFIXES = re.compile(
    r"([._-]?ReadsPerGene|(^|[._-])(out|tab|genes|isoforms|results|quant|sf|abundance|htseq"
    r"|(feature|gene)?counts?|txt|tsv|csv|gz|bz2|xz))+$",
    re.IGNORECASE,
)
# An unstranded library has half of its reads on each strand.
_STRANDED = 0.8


def list_files(paths: Sequence[PathLike], encoding: str | None) -> list[str]:
    """Put in each folder's place the per-sample files that it holds."""
    names = [os.path.expanduser(path) for path in paths]
    found = [_in_folder(Path(name), encoding) if os.path.isdir(name) else [name] for name in names]
    return [name for group in found for name in group]


def _in_folder(folder: Path, encoding: str | None) -> list[str]:
    """Look first for the names that tools give their files, and then into files of any name."""

    def matching(pattern: str) -> list[Path]:
        found = (path for depth in range(3) for path in folder.glob("*/" * depth + pattern))
        return sorted(path for path in found if path.is_file() and path.name[0] != ".")

    for pattern in (pattern for form in FORMATS for pattern in form.files):
        if files := matching(pattern) + matching(f"{pattern}.gz"):
            return sorted(map(str, files))
    formats = {path: _format_of(path, encoding) for path in matching("*")}
    files = [
        p for p, f in formats.items() if f and (f.holds == SAMPLE or f.name == "featureCounts")
    ]
    if not files:
        tools = ", ".join(form.name for form in FORMATS if form.holds == SAMPLE)
        raise InputError(
            f"{folder} is a folder without files of single samples from {tools} or featureCounts. "
            "Give the path of a matrix, or list the files to join."
        )
    suffixes = {path.suffix for path in files}
    if empty := [path for path in formats if path.suffix in suffixes and not path.stat().st_size]:
        raise InputError(f"{empty[0]} is empty. If it is a sample's, make it again or remove it.")
    return list(map(str, files))


def _format_of(path: Path, encoding: str | None) -> Format | None:
    try:
        grid = read_grid(path, encoding) if file_format(str(path)) == "text" else None
    except InputError:  # logs, alignments and the like
        return None
    return None if grid is None else grid.format or by_headings(grid.header)


def join(paths: Sequence[str], load: Callable[[str], Loaded]) -> Loaded:
    """Put the files' columns side by side, matched by id."""
    first = load(paths[0])
    form, frames, cells = first.format, [], []
    for number, path in enumerate(paths):
        part = load(path) if number else first
        if part.format != form:
            kinds = [f"a {f.name} file" if f else "a plain table" for f in (form, part.format)]
            raise InputError(
                f"{paths[0]} is {kinds[0]}, but {path} is {kinds[1]}. Give files of one kind, and "
                "a sample sheet with --samples."
            )
        if form and form.name == "ChromHMM binary":
            cells.append(part.annotation["cell"].iloc[0])
            frames.append(part.values)
        else:
            frames.append(_aligned(part.values, first.values.index, path, paths[0]))
    if cells:
        values = _join_cells(frames, cells)
        return Loaded(values, values.iloc[:, :0], None, form)
    if form and form.name == "STAR":
        strand = _strand(frames, paths)
        frames = [frame[[strand]] for frame in frames]
    values = pd.concat(frames, axis=1)
    single = form is not None and form.holds == SAMPLE
    if values.shape[1] == len(paths) and (single or not values.columns.is_unique):
        values.columns = pd.Index(_sample_names(paths))
    # A length that is estimated in each sample does not describe the rows of all.
    own = first.annotation.columns.str.contains("eff|TPM|FPKM|coverage", case=False) & single
    return Loaded(values, first.annotation.loc[:, ~own], None, form, first.doubts)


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


def _strand(frames: Sequence[pd.DataFrame], paths: Sequence[str]) -> str:
    """STAR counts by both strands and by each, and the library's protocol decides among them."""
    chosen = {}
    for frame, path in zip(frames, paths, strict=True):
        reads = frame[list(STRANDS[1:])].sum()
        chosen[path] = str(reads.idxmax()) if reads.max() > _STRANDED * reads.sum() else STRANDS[0]
    examples = {strand: path for path, strand in chosen.items()}
    if len(examples) > 1:
        notify(
            f"The libraries differ in their strands, as {listing(examples.values())} do, so the "
            "unstranded counts were used for all. Check that they were prepared alike."
        )
        return STRANDS[0]
    if (strand := chosen[paths[0]]) != STRANDS[0]:
        notify(
            f"Over {_STRANDED:.0%} of the reads are on one strand, so STAR's stranded counts "
            f"(column {STRANDS.index(strand) + 2} of ReadsPerGene.out.tab) were used."
        )
    return strand


def _join_cells(frames: Sequence[pd.DataFrame], cells: Sequence[str]) -> pd.DataFrame:
    """ChromHMM has a file for each cell type and chromosome."""
    columns = {
        cell: pd.concat([frame for frame, own in zip(frames, cells, strict=True) if own == cell])
        for cell in dict.fromkeys(cells)
    }
    if len(columns) == 1:
        return columns[cells[0]]
    for cell, frame in columns.items():
        require_distinct(frame.index, f"The files of {cell}", "bin")
    return pd.concat([frame.add_prefix(f"{cell}_") for cell, frame in columns.items()], axis=1)
