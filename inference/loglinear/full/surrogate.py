"""A Gaussian stand-in for the posterior, which proposes the sampler's moves.

The stand-in is a linear regression, so the sweep operator (Goodnight 1979) gives its exact answer
for every model next to the current one. With precision H and linear term b swept on the included
coefficients A, and o the others:

    matrix[A, A] = −H_AA⁻¹     matrix[A, o] = H_AA⁻¹ H_Ao     matrix[o, o] = the Schur complement
    linear[A] = the mean       linear[o] = the score that is left

Coefficients are measured in units of about 1/√n, which keeps every entry near 1 for any n.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from omiczoo.models.loglinear.full.density import Counts, Prior

_BLEND = 1 / 3  # makes the predicted gain in log-likelihood right to third order


class Reference(NamedTuple):
    """Where the log-likelihood is expanded: posterior means, as warm-up finds them."""

    coefficients: Float[Array, " coefficient"]
    probabilities: Float[Array, " cell"]


class Surrogate(NamedTuple):
    matrix: Float[Array, "coefficient coefficient"]
    linear: Float[Array, " coefficient"]
    root: Float[Array, "coefficient coefficient"]  # the Cholesky factor of H
    unit: Float[Array, ""]


def build(
    prior: Prior, counts: Counts, reference: Reference, active: Bool[Array, " coefficient"]
) -> Surrogate:
    terms, probabilities = prior.terms, reference.probabilities
    total = counts.observed.sum()
    unit = jax.lax.rsqrt(total + prior.precision)
    identity = jnp.eye(len(active), dtype=probabilities.dtype)
    # A jump that mends a misfit carries a cell towards its count, and so meets the curvature on
    # the way there. The curvature at the start would make it overshoot by far.
    weights = probabilities + _BLEND * (counts.observed / total - probabilities)

    def covariance_with(direction: Float[Array, " coefficient"]) -> Float[Array, " coefficient"]:
        column = terms.to_cells(direction)
        return terms.to_coefficients(weights * (column - weights @ column))

    information = total * jax.lax.map(covariance_with, identity)
    score = terms.to_coefficients(counts.observed - total * probabilities)
    linear = unit * (score + information @ reference.coefficients)
    # Where n dwarfs the prior, rounding alone could make the precision indefinite.
    least = 10 * len(active) * jnp.finfo(unit.dtype).eps
    precision = unit**2 * information + jnp.maximum(unit**2 * prior.precision, least) * identity

    inside, outside = active[:, None], ~active[:, None]
    root = jnp.linalg.cholesky(jnp.where(inside & inside.T, precision, identity))
    border = jnp.column_stack([jnp.where(active, -identity, precision), linear])
    solved = solve_triangular(root, jnp.where(inside, border, 0), lower=True)
    explained = solved[:, :-1].T @ solved
    return Surrogate(
        matrix=jnp.where(outside & outside.T, precision, 0) - explained[:, :-1],
        linear=jnp.where(active, 0, linear) - explained[:, -1],
        root=jnp.linalg.cholesky(precision),
        unit=unit,
    )
