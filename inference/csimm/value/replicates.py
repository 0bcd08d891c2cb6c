"""Replicate error and missing values: the genes' true profiles, and updates that avoid them.

Where replicate error dwarfs a cluster's own variance, the true profiles cling to their cluster,
and an update that conditions on them barely moves. So most updates integrate them out.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from omiczoo.inference.csimm.metropolis import walk
from omiczoo.inference.csimm.value.moments import (
    WEIGHT,
    Moments,
    PerSet,
    Prior,
    cluster_prior,
    gene_moments,
    log_marginal,
    spread,
)
from omiczoo.inference.csimm.value.slots import add_up
from omiczoo.inference.csimm.value.updates import draw_means
from omiczoo.inference.csimm.variates import Variates
from omiczoo.models.csimm.value.density import (
    Parameters,
    Profiles,
    log_likelihood,
    log_precision_prior,
    own_clusters,
    within_replicates,
)

Values = Float[Array, "genes contexts width"]

_WALK_STEPS = 2


def draw_true_profiles(random: Variates, profiles: Profiles, parameters: Parameters) -> Values:
    """Draw each gene's profile free of replicate error, with its missing values filled in."""
    means, precisions = own_clusters(parameters)
    variance = 1 / precisions[..., None]
    signal, noise = variance * profiles.replicates, parameters.noise[..., None]
    shrinkage = jnp.where(profiles.replicates > 0, noise / (signal + noise), 1)
    values = profiles.means + shrinkage * (means - profiles.means)
    values += random.normal(values.shape) * jnp.sqrt(shrinkage * variance)
    return values * profiles.conditions


def draw_noise(
    random: Variates, profiles: Profiles, parameters: Parameters, true: Values
) -> Parameters:
    """Draw each gene's replicate variance in each context, given its true profile."""
    hyper = parameters.hyper
    scatter = within_replicates(profiles)[1]
    scatter += (profiles.replicates * (profiles.means - true) ** 2).sum(-1)
    precisions = random.gamma(
        (hyper.noise_degrees + profiles.replicates.sum(-1)) / 2,
        (hyper.noise_degrees * hyper.noise_variance + scatter) / 2,
    )
    return parameters._replace(noise=jnp.where(profiles.replicated, 1 / precisions, 0))


def draw_clusters(random: Variates, profiles: Profiles, parameters: Parameters) -> Parameters:
    """Draw the local means and walk the precisions, with the true profiles integrated out."""
    labels, slots, hyper = parameters.gene_labels, parameters.means.shape[1], parameters.hyper

    def by_cluster(terms: Array) -> Array:
        return add_up(terms.swapaxes(0, 1), labels, slots)

    seen = profiles.replicates > 0
    weights = seen / (1 / own_clusters(parameters)[1][..., None] + _errors(profiles, parameters))
    sums = by_cluster(weights), by_cluster(weights * profiles.means)
    parameters = parameters._replace(means=draw_means(random, profiles, hyper, *sums))

    def log_target(precisions: Array) -> Array:
        terms = log_likelihood(profiles, parameters._replace(precisions=precisions))
        prior = log_precision_prior(precisions, hyper.degrees[:, None], hyper.variance[:, None])
        return by_cluster(terms) + prior

    scale = 3 / jnp.sqrt(by_cluster(seen.sum(-1, dtype=random.dtype)) + hyper.degrees[:, None])
    precisions = walk(random, log_target, parameters.precisions, scale, _WALK_STEPS)
    return parameters._replace(precisions=precisions)


class Correction(NamedTuple):
    """How far a set's real marginal likelihood lies from that of the `stand_in`."""

    profiles: Profiles
    prior: Prior
    offsets: Values  # from the centre
    errors: Values

    def terms(self, genes: Array, precisions: Float[Array, "#genes contexts"]) -> Array:
        """What these genes add to a set, if its cluster has these precisions."""
        offsets, precisions = self.offsets[genes], precisions[..., None]
        weights = 1 / (1 / precisions + self.errors[genes])
        floor = self.profiles.floor * precisions * (self.profiles.replicates[genes] > 0)
        own = jnp.log(weights) - weights * offsets**2 - floor
        return jnp.concatenate([own, weights, weights * offsets], -1)

    def error(self, moments: Moments, terms: Array, precisions: PerSet) -> PerSet:
        """From each set's sums of the stand-in's moments and of the `terms`."""
        (own, weights, pulls), tau = jnp.split(terms, 3, -1), self.prior.centre_precision[..., None]
        logs = own + pulls**2 / (tau + weights) - jnp.log1p(weights / tau)
        exact = 0.5 * (logs * self.profiles.conditions[:, None]).sum(-1)
        return exact - log_marginal(self.prior, spread(self.prior, moments), precisions)


def stand_in(
    profiles: Profiles, parameters: Parameters, true: Values
) -> tuple[Float[Array, "genes contexts moments"], Correction]:
    """A model with moments that can shape moves of many genes, and the correction to the real one.

    A gene's variance is σ² + ψ²/n, which has no sufficient statistics. The stand-in has
    (σ² + the typical ψ²/n) / weight, with weights that make the two agree at the typical σ².
    `true` supplies only the missing values.
    """
    seen = profiles.replicates > 0
    values, errors = jnp.where(seen, profiles.means, true), _errors(profiles, parameters)
    prior = cluster_prior(profiles, parameters.hyper)
    variances = parameters.hyper.variance + errors.sum(-1) / prior.width[:, 0]
    typical = 1 / (1 / variances).mean(0)
    prior = prior._replace(noise=jnp.maximum(typical[:, None] - prior.variance, 0))
    moments = gene_moments(profiles, values)
    weighted = jnp.arange(moments.shape[-1]) >= WEIGHT
    moments *= jnp.where(weighted, (typical / variances)[..., None], 1)
    return moments, Correction(profiles, prior, values - parameters.hyper.centre, errors)


def _errors(profiles: Profiles, parameters: Parameters) -> Values:
    """The variance of each mean of replicates about the true profile."""
    errors = parameters.noise[..., None] / jnp.maximum(profiles.replicates, 1)
    return errors * (profiles.replicates > 0)
