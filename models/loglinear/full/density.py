"""The multinomial likelihood and the spike-and-slab prior of Dahinden et al. (2006)."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.special import gammaln

from omiczoo.models.loglinear.full.design import Terms
from omiczoo.models.loglinear.slab import SLAB_SCALE, SLAB_SHAPE, Selection


class Parameters(NamedTuple):
    coefficients: Float[Array, " coefficient"]  # β, zero in a term that is left out
    included: Bool[Array, " term"]  # γ


class Counts(NamedTuple):
    observed: Float[Array, " cell"]
    possible: Bool[Array, " cell"]  # False at a structural zero


@dataclass(frozen=True)
class Prior:
    """Every model that `selection` allows is equally likely, and its coefficients are normal.

    Their variance σ_a² is `slab_variance`, or else inverse gamma, apart for each term.
    """

    terms: Terms
    selection: Selection
    slab_variance: float | None = None

    def log_density(self, parameters: Parameters) -> Float[Array, ""]:
        """log p(β | γ), with the variances integrated out: a Student t for each term."""
        squares = self.terms.totals(parameters.coefficients**2)
        half = (self.terms.widths / 2).astype(squares.dtype)
        if self.slab_variance is None:
            shape = SLAB_SHAPE + half
            constant = gammaln(shape) - gammaln(SLAB_SHAPE) - half * np.log(2 * np.pi * SLAB_SCALE)
            kernel = shape * jnp.log1p(squares / (2 * SLAB_SCALE))
        else:
            constant = -half * np.log(2 * np.pi * self.slab_variance)
            kernel = squares / (2 * self.slab_variance)
        return jnp.sum(jnp.where(parameters.included, constant.astype(half.dtype) - kernel, 0))

    @property
    def precision(self) -> float:
        """The prior mean of 1/σ_a²."""
        return 1 / self.slab_variance if self.slab_variance else SLAB_SHAPE / SLAB_SCALE

    def movable(self, included: Bool[Array, " term"]) -> Bool[Array, " term"]:
        """The terms that can be switched on or off alone, leaving a model that is allowed."""
        if self.selection != "hierarchical":
            return jnp.full(included.shape, self.selection == "independent")
        supported = jnp.append(included, True)[self.terms.below].all(axis=0)
        needed = jnp.append(included, False)[self.terms.above].any(axis=0)
        return supported & ~needed


def log_probabilities(
    predictor: Float[Array, " cell"], possible: Bool[Array, " cell"]
) -> Float[Array, " cell"]:
    return jax.nn.log_softmax(jnp.where(possible, predictor, -jnp.inf))


def log_likelihood(predictor: Float[Array, " cell"], counts: Counts) -> Float[Array, ""]:
    """Σ n_i log p_i for the predictor X β. It leaves out the multinomial coefficient."""
    logs = log_probabilities(predictor, counts.possible)
    return jnp.sum(counts.observed * jnp.where(counts.possible, logs, 0))


def log_joint(prior: Prior, parameters: Parameters, counts: Counts) -> Float[Array, ""]:
    """The log-posterior of an allowed model and its coefficients, up to a constant."""
    predictor = prior.terms.to_cells(parameters.coefficients)
    return log_likelihood(predictor, counts) + prior.log_density(parameters)
