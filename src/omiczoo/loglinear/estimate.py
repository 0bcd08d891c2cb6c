"""What a method finds in one library."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from omiczoo.models.loglinear.design import Terms


class Estimate(NamedTuple):
    coefficients: Float[np.ndarray, "chain draw coefficient"]
    probabilities: Float[np.ndarray, " cell"]
    selected: Bool[np.ndarray, " term"]
    per_term: dict[str, np.ndarray]  # more columns for the table of terms
    per_draw: dict[str, dict[str, np.ndarray]]  # by group: (chain, draw) or (chain, draw, term)
    records: dict[str, pd.DataFrame]  # by group
    metrics: dict[str, Any]
    converged: bool
    warnings: list[str]


def term_sizes(terms: Terms, coefficients: np.ndarray) -> np.ndarray:
    """Along the last axis, each term's coefficient, or their norm if it has several."""
    norms = np.sqrt(terms.totals(coefficients**2))
    return np.where(terms.widths == 1, coefficients[..., terms.starts], norms) + 0.0  # no −0
