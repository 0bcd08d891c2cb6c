"""Draws from the prior and from the likelihood, on the host."""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import log_softmax

from omiczoo.models.loglinear.full.density import Parameters, Prior
from omiczoo.models.loglinear.full.design import Terms
from omiczoo.models.loglinear.full.hierarchy import count_models
from omiczoo.models.loglinear.slab import SLAB_SCALE, SLAB_SHAPE


def cell_log_probabilities(
    terms: Terms,
    coefficients: Float[np.ndarray, " coefficient"],
    possible: Bool[np.ndarray, " cell"],
) -> Float[np.ndarray, " cell"]:
    return log_softmax(np.where(possible, terms.to_cells(coefficients.astype(float)), -np.inf))


def draw_coefficients(
    generator: np.random.Generator, prior: Prior, draws: int
) -> Float[np.ndarray, "draw coefficient"]:
    terms = prior.terms
    shape = (draws, len(terms))
    if prior.selection == "hierarchical":
        included = generator.choice(count_models(terms, generator)[1], draws)
    else:
        included = generator.random(shape) < (0.5 if prior.selection == "independent" else 1)
    variances = prior.slab_variance or SLAB_SCALE / generator.gamma(SLAB_SHAPE, size=shape)
    spreads = (included * np.sqrt(variances))[:, terms.owners]
    return spreads * generator.standard_normal(spreads.shape)


def draw_slab_variances(
    generator: np.random.Generator, terms: Terms, draws: Parameters
) -> Float[np.ndarray, "draw term"]:
    """σ_a² given each draw: IG(shape + d_a/2, scale + ‖β_a‖²/2), or its prior if a is left out."""
    squares = terms.totals(np.square(draws.coefficients))
    shapes = SLAB_SHAPE + np.asarray(draws.included) * terms.widths / 2
    return (SLAB_SCALE + squares / 2) / generator.gamma(shapes)


def draw_counts(
    generator: np.random.Generator, probabilities: Float[np.ndarray, " cell"], total: int
) -> Int[np.ndarray, " cell"]:
    # NumPy gives what rounding leaves over to the last cell, which may be a structural zero.
    reached = probabilities > 0
    counts = np.zeros(len(probabilities), np.int64)
    counts[reached] = generator.multinomial(total, probabilities[reached] / probabilities.sum())
    return counts
