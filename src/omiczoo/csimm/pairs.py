"""Scores for pairs of genes, computed from the draws a block of rows at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from omiczoo.inference.runtime import Run
from omiczoo.results.labelled import evenly

Labels = Int[np.ndarray, "draws genes"]
Rows = Callable[[Any, Any], Float[np.ndarray, "rows columns"]]  # from row and column indices

_BLOCK_PAIRS = 300_000  # a block of bytes that stays in cache
SIMILARITY_DRAWS = 200  # for the PPP term, whose weight is small


def compact(labels: np.ndarray) -> Labels:
    """Stack any leading axes, in the fewest bytes, which is what comparing them costs."""
    return labels.reshape(-1, labels.shape[-1]).astype(np.min_scalar_type(labels.max()), "C")


def shared(labels: Labels, rows: Any, columns: Any) -> Float[np.ndarray, "rows columns"]:
    """The share of the draws in which each pair has the same label."""
    left, right = labels[:, rows, None], labels[:, columns]
    same = np.empty((left.shape[1], right.shape[1]), bool)
    total = np.zeros(same.shape)
    for start in range(0, len(labels), 255):  # as many as a byte can count
        count = np.zeros(same.shape, np.uint8)
        for first, second in zip(left[start : start + 255], right[start:], strict=False):
            count += np.equal(first, second, out=same).view(np.uint8)
        total += count
    return total / len(labels)


def to_polar(profiles: Float[np.ndarray, "genes axes"]) -> np.ndarray:
    """Each profile's length, and then its unit vector."""
    lengths = np.maximum(np.sqrt(np.einsum("ga,ga->g", profiles, profiles)), 1e-30)[:, None]
    return np.hstack([lengths, profiles / lengths])


def concordance(first: np.ndarray, second: np.ndarray) -> Float[np.ndarray, "rows columns"]:
    """Of polar profiles: their cosine, lowered as their lengths differ."""
    ratio = first[:, :1] / second[:, 0]
    return first[:, 1:] @ second[:, 1:].T * 2 / (ratio + 1 / ratio)


@dataclass(frozen=True)
class Similarity:
    """Mostly the concordance of two genes' cluster profiles, and a little of their PPP."""

    polar: Float[np.ndarray, "genes axes"]
    labels: Labels
    ppp_weight: float = 0.1

    def among(self, genes: np.ndarray) -> "Similarity":
        return Similarity(self.polar[genes], np.take(self.labels, genes, 1), self.ppp_weight)

    def __call__(self, rows: Any, columns: Any) -> Float[np.ndarray, "rows columns"]:
        agreement = concordance(self.polar[rows], self.polar[columns])
        return (1 - self.ppp_weight) * agreement + self.ppp_weight * shared(
            self.labels, rows, columns
        )


def condensed(score: Rows, genes: int, run: Run) -> Float[np.ndarray, " pairs"]:
    """Every pair's score once, in the order of SciPy's condensed distances."""
    scores, step = np.empty(genes * (genes - 1) // 2), max(1, _BLOCK_PAIRS // genes)

    def fill(start: int) -> None:
        block = score(slice(start, start + step), slice(start, None))
        upper = block[np.arange(len(block))[:, None] < np.arange(genes - start)]
        offset = start * (2 * genes - start - 1) // 2
        scores[offset : offset + len(upper)] = upper

    run.map(fill, range(0, genes, step))
    return scores


def partner_change(first: Labels, second: Labels) -> Float[np.ndarray, " genes"]:
    """One minus the cosine between a gene's rows of two contexts' PPP matrices.

    The product of two rows is the expected overlap of the gene's clusters in independent draws.
    So draws half the run apart, which are of different chains, give it with no matrix.
    """
    count, base = len(first), int(max(first.max(), second.max())) + 1

    def overlap(one: Labels, other: Labels) -> np.ndarray:
        total = np.zeros(one.shape[1])
        for draw in evenly(count, SIMILARITY_DRAWS):
            cells = one[draw].astype(int) * base + other[draw - count // 2]
            total += np.bincount(cells)[cells]
        return total

    across = (overlap(first, second) + overlap(second, first)) / 2
    return np.clip(1 - across / np.sqrt(overlap(first, first) * overlap(second, second)), 0, 1)
