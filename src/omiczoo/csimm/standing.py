"""The contexts in which a cluster stands farther from the other genes than it does elsewhere."""

import numpy as np
import pandas as pd
from jaxtyping import Int

from omiczoo.preprocessing.anova import benjamini_hochberg

_SHUFFLES = 4999  # enough for one of a hundred contexts to pass


def distances(means: pd.DataFrame, clustering: Int[np.ndarray, " genes"]) -> pd.DataFrame:
    """`means` are genes by (context, condition)."""
    # Each condition on its own scale, or one that stirs all genes would be listed for every
    # cluster.
    scores = ((means - means.mean()) / means.std().replace(0, 1)).fillna(0)
    groups = scores.groupby(clustering)
    others = np.maximum(1 - groups.size().to_numpy() / len(scores), 1 / len(scores))
    apart = (groups.mean() / others[:, None]).drop(index=0, errors="ignore").abs()
    context, names = pd.factorize(means.columns.get_level_values(0))
    sizes, values = np.bincount(context), apart.to_numpy()
    observed = values @ np.eye(len(names))[context] / sizes
    places = np.random.default_rng(0).permuted(
        np.tile(np.arange(len(context)), (_SHUFFLES, 1)), axis=1
    )
    p = np.ones_like(observed)
    for size in np.unique(sizes):
        null = values @ (places < size).T / size
        for at in np.flatnonzero(sizes == size):
            p[:, at] = (1 + np.sum(null >= observed[:, [at]] - 1e-12, axis=1)) / (1 + _SHUFFLES)
    columns = {
        "cluster": np.repeat(apart.index, len(names)),
        "context": np.tile(np.array(names, object), len(apart)),
        "distance": observed.ravel(),
        "p": p.ravel(),
        "fdr": np.ravel([benjamini_hochberg(row) for row in p]),
    }
    return pd.DataFrame(columns).sort_values(
        ["cluster", "distance"], ascending=[True, False], ignore_index=True
    )
