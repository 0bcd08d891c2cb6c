"""How far two clusterings agree."""

from typing import Any

import numpy as np
import pandas as pd

from omiczoo.validation.errors import InputError


def adjusted_rand_index(first: Any, second: Any) -> float:
    """Hubert and Arabie's (1985) index: 1 for the same partition, and about 0 by chance.

    Two Series are matched by their ids, and anything else by position.
    """
    if isinstance(first, pd.Series) and isinstance(second, pd.Series):
        if len(first.index.symmetric_difference(second.index)):
            raise InputError("The two clusterings have different ids. Keep the ids that both have.")
        second = second.reindex(first.index)
    if len(first) != len(second):
        raise InputError(f"One clustering has {len(first)} labels and the other {len(second)}.")
    rows, columns = (
        pd.factorize(np.asarray(labels), use_na_sentinel=False)[0] for labels in (first, second)
    )

    def pairs(labels: np.ndarray) -> float:
        sizes = np.unique(labels, return_counts=True)[1].astype(float)
        return float(np.sum(sizes * (sizes - 1)) / 2)

    both, in_first, in_second = pairs(rows * len(rows) + columns), pairs(rows), pairs(columns)
    expected = in_first * in_second / max(len(rows) * (len(rows) - 1) / 2, 1)
    room = (in_first + in_second) / 2 - expected
    return (both - expected) / room if room else 1.0
