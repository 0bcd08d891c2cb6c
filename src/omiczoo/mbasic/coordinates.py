"""Where loci lie: their coordinates, their overlap with a BED file, and BED files of clusters."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from omiczoo.io.checks import notify
from omiczoo.io.data import Matrix
from omiczoo.io.genome.bed import read_loci
from omiczoo.io.matrices.annotation import counts_from_one
from omiczoo.validation.errors import InputError, listing

_PARTS = ["chrom", "start", "end"]
# chr1:100-200, and for names that start with "chr" also chr1_100_200, chr1-100-200 and so on.
_IN_ID = re.compile(r"(\S+(?=:\d+-)|(?i:chr)\S+?)[:_.-](\d{1,12})[-_.:](\d{1,12})")


def find_coordinates(matrix: Matrix) -> pd.DataFrame | None:
    """`chrom`, `start` and `end` as in BED, if the annotation or the ids give them for all loci."""
    notes, ids = matrix.annotation, matrix.values.index
    if notes is not None and set(_PARTS) <= set(notes.columns):
        table = notes[_PARTS]
    elif all(_IN_ID.fullmatch(name) for name in ids[:10]):
        found = [match.groups() for match in map(_IN_ID.fullmatch, ids) if match]
        if len(found) < len(ids):
            return None
        table = pd.DataFrame(found, ids, _PARTS, object).astype({"start": int, "end": int})
    else:
        return None
    start, end = (pd.to_numeric(table[name], errors="coerce") for name in _PARTS[1:])
    if not ((start >= 0) & (start <= end)).all():
        return None
    if notes is not None and counts_from_one(
        table.join(notes.drop(columns=_PARTS, errors="ignore"))
    ):
        start = np.maximum(start - 1, 0)
    return table.assign(start=start.astype(int), end=end.astype(int))


def exclude(matrix: Matrix, bed: str) -> Matrix:
    """Drop the loci that overlap a region of the BED file. "chr1" and "1" are one chromosome."""
    loci = find_coordinates(matrix)
    if loci is None:
        raise InputError(
            f"Cannot exclude the regions of {bed}: {matrix.source} does not give every locus's "
            "coordinates. Add the columns chrom, start and end, or use ids such as chr1:100-200."
        )
    regions = read_loci(bed).sort_values("start")
    ours, theirs = _by_chromosome(loci["chrom"]), _by_chromosome(regions["chromosome"])
    if not ours.keys() & theirs.keys():
        there, here = (listing(x.unique()) for x in (regions["chromosome"], loci["chrom"]))
        notify(
            f"No locus was excluded: {bed} has the chromosomes {there}, and {matrix.source} has "
            f"{here}. Use the same names."
        )
    overlaps = np.zeros(len(loci), bool)
    for name in ours.keys() & theirs.keys():
        here, there = loci.iloc[ours[name]], regions.iloc[theirs[name]]
        farthest = np.r_[-1, np.maximum.accumulate(there["end"].to_numpy())]
        overlaps[ours[name]] = (
            farthest[np.searchsorted(there["start"], here["end"])] > here["start"]
        )
    if overlaps.all():
        raise InputError(f"Every locus of {matrix.source} overlaps {bed}. Check that file.")
    frames = {name: getattr(matrix, name) for name in ("values", "control", "totals", "annotation")}
    return replace(matrix, **{name: x[~overlaps] for name, x in frames.items() if x is not None})


def bed_files(
    loci: pd.DataFrame, assigned: pd.DataFrame, names: Mapping[Any, str]
) -> dict[str, str]:
    """A sorted BED6 file for each cluster, scored by a thousand times the probability."""
    # A tab or a space would split the name for some readers.
    ids = assigned.index.str.replace(r"\s", "_", regex=True)
    score = (1000 * assigned["probability"]).round().astype(int)
    table = loci.assign(name=ids, score=score, strand=".", cluster=assigned["cluster"])
    return {
        f"{names.get(cluster, f'cluster_{cluster}')}.bed": members.iloc[:, :6].to_csv(
            sep="\t", header=False, index=False, lineterminator="\n"
        )
        for cluster, members in table.sort_values(_PARTS).groupby("cluster")
    }


def _by_chromosome(names: pd.Series) -> dict[str, np.ndarray]:
    plain = names.astype(str).str.casefold().str.removeprefix("chr").replace("mt", "m")
    return {
        str(name): np.asarray(rows)
        for name, rows in plain.groupby(plain.to_numpy()).indices.items()
    }
