"""Sums of profiles, and what a local cluster's likelihood makes of them.

Moments add over genes. Their last axis holds the number of items (genes, or global clusters),
the number of genes, their weight, the sum of squares and the sum of the profiles. Weights are 1
except in the stand-in for replicate error (see `replicates.py`).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from omiczoo.models.csimm.value.density import Hyperparameters, Profiles, log_precision_prior

ITEMS, GENES, WEIGHT, SQUARES, SUMS = 0, 1, 2, 3, slice(4, None)

Moments = Float[Array, "contexts sets moments"]
PerSet = Float[Array, "contexts sets"]


def gene_moments(
    profiles: Profiles, values: Float[Array, "genes contexts width"]
) -> Float[Array, "genes contexts moments"]:
    squares = (values**2 + profiles.floor * (profiles.replicates > 0)).sum(-1, keepdims=True)
    ones = jnp.ones_like(squares)
    return jnp.concatenate([ones, ones, ones, squares, values], -1)


def as_items(moments: Array) -> Array:
    """Count each set that has any genes as one item."""
    return with_items(moments, jnp.minimum(moments[..., GENES], 1))


def with_items(moments: Array, items: Array | float) -> Array:
    """Replace the first column, of moments or of their coefficients."""
    return jnp.where(jnp.arange(moments.shape[-1]) == ITEMS, jnp.asarray(items)[..., None], moments)


class Prior(NamedTuple):
    """What a local cluster is drawn from. Shapes broadcast against (contexts, sets)."""

    centre: Float[Array, "contexts 1 width"]
    centre_precision: Float[Array, "contexts 1"]
    degrees: Float[Array, "contexts 1"]
    variance: Float[Array, "contexts 1"]
    width: Float[Array, "contexts 1"]
    noise: Float[Array, "contexts 1"] | float = 0.0  # a variance that adds to every cluster's


def cluster_prior(profiles: Profiles, hyper: Hyperparameters) -> Prior:
    return Prior(*(part[:, None] for part in (*hyper[:4], profiles.conditions.sum(-1))))


def coefficients(
    prior: Prior, means: Float[Array, "contexts sets width"], precisions: PerSet
) -> Moments:
    """The vector whose product with any moments is their log-likelihood, less the 2π term."""
    per_gene, per_weight = prior.width * jnp.log(precisions), -precisions * (means**2).sum(-1)
    scalars = 0.5 * jnp.stack([jnp.zeros_like(per_gene), per_gene, per_weight, -precisions], -1)
    return jnp.concatenate([scalars, precisions[..., None] * means], -1)


class Spread(NamedTuple):
    """All that matters about a set of genes once their cluster's mean is integrated out."""

    genes: PerSet
    weight: PerSet
    scatter: PerSet  # about the set's own mean
    distance: PerSet  # of that mean from the centre, squared


def spread(prior: Prior, moments: Moments) -> Spread:
    weight, mean = moments[..., WEIGHT], average(moments)
    scatter = jnp.maximum(moments[..., SQUARES] - weight * (mean**2).sum(-1), 0)
    return Spread(moments[..., GENES], weight, scatter, ((mean - prior.centre) ** 2).sum(-1))


def average(moments: Moments) -> Float[Array, "contexts sets width"]:
    return moments[..., SUMS] / jnp.maximum(moments[..., WEIGHT, None], 1e-6)


def log_marginal(prior: Prior, genes: Spread, precisions: PerSet) -> PerSet:
    """The log-likelihood of a set with its mean integrated out, less the 2π term."""
    precisions = precisions / (1 + prior.noise * precisions)
    gained = genes.weight * precisions / prior.centre_precision
    pull = genes.weight * precisions / (1 + gained)
    volume = genes.genes * jnp.log(precisions) - jnp.log1p(gained)
    return 0.5 * (prior.width * volume - precisions * genes.scatter - pull * genes.distance)


def likely_variance(prior: Prior, genes: Spread) -> tuple[PerSet, PerSet]:
    """An estimate of a set's variance, noise included, and the set's degrees of freedom."""
    degrees = prior.width * jnp.maximum(genes.genes - 1, 0)
    scatter = prior.degrees * (prior.variance + prior.noise) + genes.scatter
    return scatter / (prior.degrees + degrees), degrees


def propose_cluster(
    prior: Prior, genes: Spread, logistic: PerSet, current: PerSet, keep: Array
) -> tuple[PerSet, PerSet]:
    """Propose the precision of a cluster that holds just this set, or `keep` the current one.

    Also returns log(prior × likelihood / proposal). With the precision as an auxiliary variable,
    that stands in exactly for the marginal likelihood, which has no closed form.
    """
    total, degrees = likely_variance(prior, genes)
    variance = jnp.maximum(total - prior.noise, jnp.minimum(total, prior.variance / 4))
    degrees = prior.degrees + degrees * (variance / (variance + prior.noise)) ** 2
    scale = 0.85 / jnp.sqrt(degrees)  # a logistic a little wider than the log of such a gamma
    proposed = jnp.exp(jnp.clip(scale * logistic, -40, 40)) / variance
    precisions = jnp.where(keep, current, proposed)
    deviate = jnp.log(precisions * variance) / scale
    log_proposal = deviate - 2 * jax.nn.softplus(deviate) - jnp.log(scale * precisions)
    log_prior = log_precision_prior(precisions, prior.degrees, prior.variance)
    return precisions, log_prior + log_marginal(prior, genes, precisions) - log_proposal
