"""Updates of the continuous parameters, given the labels."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from omiczoo.inference.csimm.metropolis import walk
from omiczoo.inference.csimm.value.moments import GENES, SQUARES, SUMS, Moments
from omiczoo.inference.csimm.variates import Variates
from omiczoo.models.csimm.value.density import (
    Hyperparameters,
    Parameters,
    Profiles,
    log_inverse_chi_square,
    log_rising,
    stirling,
)

_WALK_STEPS = 8


def draw_clusters(
    random: Variates, profiles: Profiles, parameters: Parameters, moments: Moments
) -> Parameters:
    """Draw the local means, and then the precisions, from each local cluster's `moments`."""
    genes, sums, hyper = moments[..., GENES], moments[..., SUMS], parameters.hyper
    weights = parameters.precisions[..., None]
    means = draw_means(random, profiles, hyper, weights * genes[..., None], weights * sums)
    scatter = moments[..., SQUARES] + (means * (genes[..., None] * means - 2 * sums)).sum(-1)
    precisions = random.gamma(
        (hyper.degrees[:, None] + genes * profiles.conditions.sum(-1, keepdims=True)) / 2,
        ((hyper.degrees * hyper.variance)[:, None] + jnp.maximum(scatter, 0)) / 2,
    )
    return parameters._replace(means=means, precisions=precisions)


def draw_means(
    random: Variates,
    profiles: Profiles,
    hyper: Hyperparameters,
    weights: Array,
    weighted_sums: Array,
) -> Float[Array, "contexts slots width"]:
    tau = hyper.centre_precision[:, None, None]
    precision = tau + weights
    mean = (tau * hyper.centre[:, None] + weighted_sums) / precision
    return (mean + random.normal(mean.shape) / jnp.sqrt(precision)) * profiles.conditions[:, None]


def draw_hyperparameters(
    random: Variates, profiles: Profiles, parameters: Parameters
) -> Parameters:
    """Draw λ, τ and φ from their conditionals, and walk β, α and a."""
    hyper, occupied = parameters.hyper, parameters.local_sizes > 0
    clusters = occupied.sum(-1).astype(random.dtype)
    certainty = (1 + clusters * hyper.centre_precision)[:, None]
    pull = hyper.centre_precision[:, None] * (parameters.means * occupied[..., None]).sum(1)
    centre = (pull + random.normal(pull.shape) * jnp.sqrt(certainty)) / certainty
    centre *= profiles.conditions
    distance = ((parameters.means - centre[:, None]) ** 2 * occupied[..., None]).sum((1, 2))

    # The clusters' and the replicates' precisions have the same prior, so they go side by side.
    noisy = jnp.broadcast_to(profiles.replicated, parameters.noise.shape).T
    families = (parameters.precisions, occupied), (1 / parameters.noise.T, noisy)
    count, total, log_total = (
        jnp.stack([jnp.where(used, term(values), 0).sum(-1) for values, used in families])
        for term in (jnp.ones_like, jnp.asarray, jnp.log)
    )
    degrees = jnp.stack([hyper.degrees, hyper.noise_degrees])
    shapes = jnp.vstack([clusters * profiles.conditions.sum(-1), count * degrees])
    draws = random.gamma((1 + shapes) / 2, (1 + jnp.vstack([distance, degrees * total])) / 2)
    tau, variances = draws[0], draws[1:]
    misfit = (log_total + count * (jnp.log(variances) + 1) - variances * total).ravel()

    genes = len(parameters.global_labels)
    global_clusters = (parameters.global_sizes > 0).sum().astype(random.dtype)
    tables = jnp.stack([global_clusters * parameters.nested, clusters.sum()])
    customers = jnp.stack([jnp.full_like(global_clusters, genes), global_clusters])
    restaurants = jnp.array([parameters.nested, len(clusters)], random.dtype)

    def log_target(values: Array) -> Array:
        concentrations, halves = values[:2], values[2:] / 2
        seating = tables * jnp.log(concentrations)
        seating -= restaurants * log_rising(concentrations, customers)
        variation = count.ravel() * stirling(halves) + halves * misfit
        # Further out, the precisions would agree to rounding error, and β would grow without end.
        variation = jnp.where(values[2:] * jnp.finfo(random.dtype).eps < 1e-3, variation, -jnp.inf)
        return jnp.concatenate([seating, variation]) + log_inverse_chi_square(values)

    start = jnp.hstack([hyper.global_concentration, hyper.local_concentration, degrees.ravel()])
    scale = 2 / jnp.sqrt(
        1 + jnp.hstack([jnp.minimum(tables, restaurants * customers - tables), count.ravel()])
    )
    walked = walk(random, log_target, start, scale, _WALK_STEPS)
    degrees = walked[2:].reshape(2, -1)
    hyper = Hyperparameters(
        centre, tau, degrees[0], variances[0], degrees[1], variances[1], walked[0], walked[1]
    )
    return parameters._replace(hyper=hyper)
