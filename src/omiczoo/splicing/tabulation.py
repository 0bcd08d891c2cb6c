"""Count every gene's reads by its alternative exons, singly and in pairs."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from omiczoo.splicing.exons import distinct, internal_exons, varies


class Counted(NamedTuple):
    """Along the last axes, 0 is skipped and 1 included. Only reads that reach an exon count."""

    exons: pd.DataFrame  # gene, exon
    singles: Float[np.ndarray, "exon library 2"]
    pairs: pd.DataFrame  # gene, first, second, adjacent, given
    tables: Float[np.ndarray, "pair library 2 2"]
    given: Float[np.ndarray, "pair 2*library 2 2"]  # within the levels of the exon `given`


def count_gene(
    gene: str,
    exons: pd.DataFrame,
    reads: Float[np.ndarray, "isoform library"],
    min_share: float,
    min_reads: int,
    segments: bool,
) -> tuple[list[tuple], ...]:
    """The rows of `Counted`, for isoforms in the order of their names."""
    totals, candidates = reads.sum(axis=1), internal_exons(exons, segments)
    chosen = [
        e
        for e in candidates
        if totals[e.spanned].sum() >= min_reads and varies(e, totals, min_share)
    ]
    if not (chosen := distinct(chosen, totals > 0, segments)):
        return [], []
    states = np.array([[e.spanned & ~e.included, e.included] for e in chosen], float)
    singles = [(gene, e.name, counts.T) for e, counts in zip(chosen, states @ reads, strict=True)]
    tables = np.einsum("aui,bvi,il->abluv", states, states, reads, optimize=len(chosen) > 4)
    pooled = tables.sum(axis=2)
    starts, ends = np.transpose([(e.start, e.end) for e in chosen])
    apart = (starts[:, None] >= ends) | (ends[:, None] <= starts)
    margins = pooled.sum(axis=2).prod(axis=2) * pooled.sum(axis=3).prod(axis=2)
    tested = apart & (pooled.sum(axis=(2, 3)) >= min_reads) & (margins > 0)
    # The correlation of two exons. Of equal ones, that of the nearer pair is the stronger.
    strength = np.abs(np.linalg.det(pooled)) / np.sqrt(np.maximum(margins, 1))
    strength = tested * (
        strength.round(9) - 1e-11 * np.abs(np.subtract.outer(*[np.arange(len(chosen))] * 2))
    )
    usual = np.array(
        [
            (e.start, e.end)
            for e in candidates
            if 2 * totals[e.included].sum() > totals[e.spanned].sum()
        ]
    ).reshape(-1, 2)
    pairs = []
    for a, b in np.argwhere(np.triu(tested)):
        between = np.minimum(strength[a], strength[b])
        third = between.argmax()
        name, given = "", np.zeros((2, *tables.shape[2:]))
        if between[third] > max(strength[a, b], 0):
            name, given = (
                chosen[third].name,
                np.einsum("ui,vi,wi,il->wluv", *states[[a, b, third]], reads),
            )
        adjacent = not np.any((usual[:, 0] >= ends[a]) & (usual[:, 1] <= starts[b]))
        pairs.append(
            (
                gene,
                chosen[a].name,
                chosen[b].name,
                adjacent,
                name,
                tables[a, b],
                given.reshape(-1, 2, 2),
            )
        )
    return singles, pairs


def count_genes(
    exons: pd.DataFrame, reads: pd.DataFrame, min_share: float, min_reads: int, segments: bool
) -> Counted:
    """`reads` is isoforms by libraries. An unspliced read covers exons that it has not chosen."""
    total = exons["isoform"].map(reads.sum(axis=1))
    exons = exons[(total > 0) & exons.duplicated("isoform", keep=False)]
    exons, counts = (
        exons.assign(isoform=reads.index.get_indexer(exons["isoform"])),
        reads.fillna(0).to_numpy(),
    )
    singles, pairs = [], []
    for (gene, _), own in exons.groupby(["gene", "chromosome"], sort=False):
        isoforms = np.unique(own["isoform"])
        if len(isoforms) > 1 and counts[isoforms].sum() >= min_reads:
            found = count_gene(str(gene), own, counts[isoforms], min_share, min_reads, segments)
            singles += found[0]
            pairs += found[1]
    libraries = reads.shape[1]
    return Counted(
        pd.DataFrame([row[:2] for row in singles], columns=["gene", "exon"]),
        np.reshape([row[2] for row in singles], (-1, libraries, 2)),
        pd.DataFrame(
            [row[:5] for row in pairs], columns=["gene", "first", "second", "adjacent", "given"]
        ),
        np.reshape([row[5] for row in pairs], (-1, libraries, 2, 2)),
        np.reshape([row[6] for row in pairs], (-1, 2 * libraries, 2, 2)),
    )
