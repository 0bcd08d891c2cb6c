"""How an observed table compares with tables drawn from its fit."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

Statistics = Mapping[str, float]


def compare(pairs: Sequence[tuple[Statistics, Statistics]]) -> pd.DataFrame:
    """Each pair has the statistics of the observed table, and those of one replicate."""
    observed, replicated = (pd.DataFrame(side).to_numpy(float) for side in zip(*pairs, strict=True))
    lower, upper = np.quantile(replicated, [0.025, 0.975], axis=0)
    columns = {
        "statistic": list(pairs[0][0]),
        "observed": observed.mean(axis=0),
        "replicated": replicated.mean(axis=0),
        "lower": lower,
        "upper": upper,
        # Ties count half, or a whole-number statistic would never look too large or too small.
        "p_value": np.mean((replicated > observed) + (replicated == observed) / 2, axis=0),
    }
    return pd.DataFrame(columns)
