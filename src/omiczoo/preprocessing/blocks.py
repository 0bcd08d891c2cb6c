"""Take each gene's own effect of each block, such as a donor, out of its values."""

import numpy as np
from jaxtyping import Float, Int

Labels = Int[np.ndarray, " samples"]  # numbered from 0


def remove_blocks(
    values: Float[np.ndarray, "genes samples"], group: Labels, block: Labels
) -> Float[np.ndarray, "genes samples"]:
    """The intra-block analysis. A gene keeps its mean, and whatever the groups could explain."""
    if not block.any():
        return values
    seen = ~np.isnan(values)
    known = np.nan_to_num(values - np.fmax.reduce(values, axis=1, keepdims=True))
    patterns, pattern = (
        (seen[:1], np.zeros(1, int)) if seen.all() else np.unique(seen, axis=0, return_inverse=True)
    )
    groups, blocks = (np.eye(labels.max() + 1)[labels] for labels in (group, block))
    shares, crossed = 1 / np.maximum(patterns @ groups, 1), (patterns[:, None] * groups.T) @ blocks
    information = (patterns @ blocks)[:, None] * np.eye(blocks.shape[1])
    information -= (crossed.mT * shares[:, None]) @ crossed
    weights, axes = np.linalg.eigh(information)
    inverse = (axes / np.where(weights > 1e-8, weights, np.inf)[:, None]) @ axes.mT
    means = (known @ groups * shares[pattern])[:, None]
    effects = (((known @ blocks)[:, None] - means @ crossed[pattern]) @ inverse[pattern])[
        :, 0, block
    ]
    average = np.sum(effects * seen, axis=1) / np.maximum(seen.sum(axis=1), 1)
    return values - effects + average[:, None]
