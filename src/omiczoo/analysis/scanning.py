"""Score promoters by their best match to each motif."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from omiczoo.io.files import honours_encoding
from omiczoo.io.genome.motifs import as_motifs
from omiczoo.io.genome.sequences import as_sequences
from omiczoo.validation.arguments import check_number

# A, C, G, T, and a fifth letter for an unknown base or the gap between two promoters.
_LETTERS = 5
_CODES = np.full(256, 4, np.uint8)
_CODES[list(b"ACGTUacgtu")] = [0, 1, 2, 3, 3] * 2
# The weight of that fifth letter, which rules out every window that holds it.
_EXCLUDED = -1e30
_BLOCK_POSITIONS = 4096


@honours_encoding
def score_motifs(
    promoters: Any,
    motifs: Any,
    *,
    gc: float | None = None,
    smoothing: float = 0.01,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Return promoters by motifs: the log2 likelihood ratio of the best match on either strand.

    Stretches with an unknown base are passed over. A promoter with none left scores NaN.

    Args:
        promoters: a FASTA file, or a mapping from ids to DNA.
        motifs: a JASPAR, TRANSFAC or MEME file, or a mapping from names to counts or
            probabilities, as positions by A, C, G and T.
        gc: the background's share of G and C. By default, that of the promoters.
        smoothing: how much of the background to mix into each position of a motif, so that one
            mismatch does not rule a site out.
    """
    check_number("smoothing", smoothing, 1e-12, 1)
    if gc is not None:
        check_number("gc", gc, 0.01, 0.99)
    sequences, matrices = as_sequences(promoters), as_motifs(motifs)
    codes = _CODES[
        np.frombuffer("".join(f"{dna}N" for dna in sequences.values()).encode(), np.uint8)
    ]
    starts = np.cumsum([0, *(len(dna) + 1 for dna in sequences.values())])[:-1]
    if gc is None:
        gc = (np.count_nonzero((codes == 1) | (codes == 2)) + 1) / (np.count_nonzero(codes < 4) + 2)
    background = np.array([1 - gc, gc, gc, 1 - gc]) / 2
    odds = [np.log2((1 - smoothing) * m / background + smoothing) for m in matrices.values()]
    # Reversing both axes gives the other strand, since A, C, G, T reversed is T, G, C, A.
    best = _best_matches(codes, starts, odds + [matrix[::-1, ::-1] for matrix in odds])
    scores = np.maximum(*np.split(best, 2)).T.astype(float)
    scores[scores < _EXCLUDED / 2] = np.nan
    return pd.DataFrame(scores, pd.Index(list(sequences), name="id"), list(matrices))


def _best_matches(codes: np.ndarray, starts: np.ndarray, odds: list[np.ndarray]) -> np.ndarray:
    """Return motifs by promoters. A block of windows is scored by one product for each width."""
    widths = np.array([len(matrix) for matrix in odds])
    groups = []
    for width in np.unique(widths):
        rows = np.flatnonzero(widths == width)
        stacked = np.full((len(rows), width, _LETTERS), _EXCLUDED, np.float32)
        stacked[..., :4] = [odds[row] for row in rows]
        groups.append((rows, stacked.reshape(len(rows), -1)))
    letters = np.arange(_LETTERS)[:, None]
    padded = np.pad(codes, (0, widths.max()), constant_values=4)
    best = np.full((len(odds), len(starts)), _EXCLUDED, np.float32)
    for low in range(0, len(codes), _BLOCK_POSITIONS):
        size = min(_BLOCK_POSITIONS, len(codes) - low)
        one_hot = (padded[low : low + size + widths.max() - 1] == letters).astype(np.float32)
        windows = sliding_window_view(one_hot, size, axis=1).swapaxes(0, 1).reshape(-1, size)
        first, last = np.searchsorted(starts, [low, low + size - 1], "right")
        bounds, owners = np.maximum(starts[first - 1 : last] - low, 0), slice(first - 1, last)
        for rows, weights in groups:
            found = np.maximum.reduceat(weights @ windows[: weights.shape[1]], bounds, axis=1)
            best[rows, owners] = np.maximum(best[rows, owners], found)
    return best
