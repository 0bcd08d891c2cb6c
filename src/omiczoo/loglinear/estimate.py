"""What a method finds in one library."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from omiczoo.loglinear.factors import Factors
from omiczoo.models.loglinear.design import Terms
from omiczoo.models.loglinear.recursive import Likelihood
from omiczoo.models.loglinear.rows import Term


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


class WideEstimate(NamedTuple):
    likelihood: Likelihood  # of the observed cells
    records: dict[str, pd.DataFrame]
    per_draw: dict[str, tuple[np.ndarray, list[str]]]  # draws, and the names along any third axis
    metrics: dict[str, Any]
    converged: bool
    warnings: list[str]


def contrast_names(factors: Factors, term: Term) -> list[str]:
    """A name for each coefficient of a term, whose axes may be in any order."""
    widths, name = [factors.shape[factor] - 1 for factor in term], factors.label(term)
    if max(widths) == 1:
        return [name]
    degrees = np.array(list(np.ndindex(*widths)))[:, np.argsort(term)] + 1
    return [f"{name}[{','.join(map(str, row))}]" for row in degrees]


def term_size(coefficients: np.ndarray) -> np.ndarray:
    """Along the last axis, one term's coefficient, or their norm if it has several."""
    return (
        coefficients[..., 0]
        if coefficients.shape[-1] == 1
        else np.linalg.norm(coefficients, axis=-1)
    )


def term_sizes(terms: Terms, coefficients: np.ndarray) -> np.ndarray:
    """Along the last axis, each term's coefficient, or their norm if it has several."""
    norms = np.sqrt(terms.totals(coefficients**2))
    return np.where(terms.widths == 1, coefficients[..., terms.starts], norms) + 0.0  # no −0
