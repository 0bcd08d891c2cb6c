"""The model of effects as a NumPyro program."""

from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from omiczoo.models.effects.density import Genes, Mixture, log_density

__all__ = ["program"]


def program(
    genes: Genes | None, *, directions: Any, scales: Any, learned: int, strata: int
) -> Mixture:
    """The prior of the mixture, and the genes' likelihood with their effects summed out.

    Each learned covariance is Wishart with the identity as its mean, and each stratum's weights
    are uniform on their simplex. Without `genes`, only the mixture is drawn.
    """
    (singles, size), count = directions.shape, len(scales)
    factors = numpyro.sample("factors", dist.Normal().expand((learned, size, 2 * size)).to_event())
    flat = dist.Dirichlet(jnp.ones((strata, (learned + singles) * count + 1)))
    weights = numpyro.sample("weights", flat.to_event())
    covariances = numpyro.deterministic("covariances", factors @ factors.mT / (2 * size))
    changing = weights[:, :-1].reshape(strata, -1, count)
    mixture = Mixture(covariances, directions, scales, changing, weights[:, -1])
    if genes is not None:
        numpyro.factor("genes", log_density(mixture, genes))
    return mixture
