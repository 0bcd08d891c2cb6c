"""The parameters of a MIX_L mixture: a Gaussian for each leaf."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

LOG_2PI = float(np.log(2 * np.pi))


class Parameters(NamedTuple):
    """One Gaussian for each leaf of the tree, written as a chain of regressions.

    Row d of `whitening` (unit lower triangular) turns a gene's deviation from the mean into the
    residual of condition d given the conditions before it, and `variances` holds that residual's
    variance. The rows of the first level are the paper's Σ, and those of a later level its B and
    Ω. Leaves share a node by sharing its rows, so no tie can make a covariance indefinite.
    """

    weights: Any  # (leaves,), the paper's π
    means: Any  # (leaves, conditions), Wβ
    whitening: Any  # (leaves, conditions, conditions)
    variances: Any  # (leaves, conditions)


class Gaussians(NamedTuple):
    """The same mixture in its familiar form, on the host. Leading axes, if any, count draws."""

    weights: Float[np.ndarray, "... leaves"]
    means: Float[np.ndarray, "... leaves conditions"]
    covariances: Float[np.ndarray, "... leaves conditions conditions"]


def covariance_root(parameters: Parameters) -> Any:
    """The leaves' Cholesky factors, in NumPy or in JAX as the parameters are."""
    arrays = parameters.whitening.__array_namespace__()
    return arrays.linalg.inv(parameters.whitening) * arrays.sqrt(parameters.variances)[..., None, :]


def to_gaussians(parameters: Parameters) -> Gaussians:
    parameters = Parameters(*(np.asarray(part, float) for part in parameters))
    weights, means, root = parameters.weights, parameters.means, covariance_root(parameters)
    # Clusters of wild values can be so thin that rounding would leave them indefinite.
    return Gaussians(weights, means, root @ root.mT * (1 + 1e-13 * np.eye(means.shape[-1])))


def from_gaussians(gaussians: Gaussians) -> Parameters:
    root = np.linalg.cholesky(gaussians.covariances)
    spread = np.diagonal(root, axis1=-2, axis2=-1)
    whitening = np.tril(np.linalg.inv(root / spread[..., None, :]))
    return Parameters(gaussians.weights, gaussians.means, whitening, spread**2)


class Gaps(NamedTuple):
    """The distinct patterns of observed conditions, and which of them each gene has."""

    observed: Bool[np.ndarray, "patterns conditions"]
    pattern: Int[np.ndarray | Array, " genes"]


def find_gaps(values: Float[np.ndarray, "genes conditions"]) -> Gaps | None:
    observed = ~np.isnan(values)
    return None if observed.all() else Gaps(*np.unique(observed, axis=0, return_inverse=True))


def observed_whitening(
    covariances: Float[Array, "leaves conditions conditions"], gaps: Gaps
) -> tuple[Float[Array, "leaves patterns conditions conditions"], Float[Array, "leaves patterns"]]:
    """For the observed conditions: the inverse Cholesky factor, and log det(2π covariance)."""
    identity = jnp.eye(covariances.shape[1], dtype=covariances.dtype)
    # A missing condition becomes an independent unit normal that sits at its mean.
    both = gaps.observed[:, :, None] & gaps.observed[:, None, :]
    roots = jnp.linalg.cholesky(jnp.where(both, covariances[:, None], identity))
    inverses = jax.scipy.linalg.solve_triangular(
        roots, jnp.broadcast_to(identity, roots.shape), lower=True
    )
    constant = 2 * jnp.log(jnp.diagonal(roots, axis1=2, axis2=3)) + LOG_2PI * gaps.observed
    return inverses, constant.sum(axis=-1)
