"""The context-specific infinite mixture of Liu et al. (2006): its parameters and log-density.

Genes fall into global clusters by a Chinese restaurant process. In each context the global
clusters fall into local clusters by another, and a local cluster is a spherical normal.

Profiles are standardised: each condition has mean 0 and each context has variance 1, so the
paper's μ_x and σ_x² drop out of the priors. Contexts are padded to one `width`. Clusters live in
numbered slots, and a slot that nothing points to is not part of the model.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int

from omiczoo.models.csimm.normal import LOG_TWO_PI


class Profiles(NamedTuple):
    """The data, reduced to what the likelihood needs."""

    means: Float[Array, "genes contexts width"]  # over replicates; 0 where there are none
    replicates: Float[Array, "genes contexts width"]  # how many values were observed
    scatter: Float[Array, "genes contexts"]  # squares of replicates about their means
    levels: Float[Array, " levels"]  # the distinct positive values of `replicates`
    conditions: Float[Array, "contexts width"]  # 1 for a condition, 0 for padding
    replicated: Bool[Array, " contexts"]  # where the replicate error model applies
    floor: Float[Array, ""]  # added to each squared residual, which keeps variances above it


class Hyperparameters(NamedTuple):
    centre: Float[Array, "contexts width"]  # λ, the mean of local means
    centre_precision: Float[Array, " contexts"]  # τ
    degrees: Float[Array, " contexts"]  # β: the larger, the more alike the local variances
    variance: Float[Array, " contexts"]  # φ, the typical local variance
    noise_degrees: Float[Array, " contexts"]  # β and φ again, for the replicate variances
    noise_variance: Float[Array, " contexts"]
    global_concentration: Float[Array, ""]  # α
    local_concentration: Float[Array, ""]  # a


class Parameters(NamedTuple):
    """With one context, each gene is its own global cluster: the simple infinite mixture."""

    global_labels: Int[Array, " genes"]  # C
    local_labels: Int[Array, "contexts global_slots"]  # L
    means: Float[Array, "contexts local_slots width"]  # μ*
    precisions: Float[Array, "contexts local_slots"]  # 1/σ²
    noise: Float[Array, "genes contexts"]  # ψ², the variance of replicates; 0 without any
    hyper: Hyperparameters

    @property
    def nested(self) -> bool:
        return len(self.local_labels) > 1

    @property
    def gene_labels(self) -> Int[Array, "contexts genes"]:
        return self.local_labels[:, self.global_labels]

    @property
    def global_sizes(self) -> Int[Array, " global_slots"]:
        """The genes in each global cluster."""
        return jnp.zeros(self.local_labels.shape[1], jnp.int32).at[self.global_labels].add(1)

    @property
    def local_sizes(self) -> Int[Array, "contexts local_slots"]:
        """The global clusters in each local cluster."""
        rows = jnp.arange(len(self.local_labels))[:, None]
        empty = jnp.zeros(self.precisions.shape, jnp.int32)
        return empty.at[rows, self.local_labels].add(jnp.minimum(self.global_sizes, 1))


def log_density(profiles: Profiles, parameters: Parameters) -> Float[Array, ""]:
    """The log joint of the data and the parameters, with the genes' true profiles integrated out.

    Variances enter as precisions, which is the scale that their densities are on.
    """
    return log_likelihood(profiles, parameters).sum() + log_prior(profiles, parameters)


def log_likelihood(profiles: Profiles, parameters: Parameters) -> Float[Array, "genes contexts"]:
    """The density of each gene's values in each context, given its local cluster."""
    means, precisions = own_clusters(parameters)
    counts = jnp.maximum(profiles.replicates, 1)
    variances = (1 / precisions)[..., None] + parameters.noise[..., None] / counts
    terms = LOG_TWO_PI + jnp.log(variances * counts) + (profiles.means - means) ** 2 / variances
    terms += profiles.floor * precisions[..., None]
    degrees, scatter = within_replicates(profiles)
    noise = jnp.where(profiles.replicated, parameters.noise, 1)
    within = degrees * (LOG_TWO_PI + jnp.log(noise)) + scatter / noise
    return -0.5 * (jnp.where(profiles.replicates > 0, terms, 0).sum(-1) + within)


def log_prior(profiles: Profiles, parameters: Parameters) -> Float[Array, ""]:
    hyper, sizes = parameters.hyper, parameters.local_sizes
    tau, width = hyper.centre_precision, profiles.conditions.sum(-1)
    distance = ((parameters.means - hyper.centre[:, None]) ** 2).sum(-1)
    clusters = (
        0.5 * (width * (jnp.log(tau) - LOG_TWO_PI))[:, None]
        - 0.5 * tau[:, None] * distance
        + log_precision_prior(
            parameters.precisions, hyper.degrees[:, None], hyper.variance[:, None]
        )
    )
    contexts = (
        jnp.where(sizes > 0, clusters, 0).sum(-1)
        + _log_partition(sizes, hyper.local_concentration)
        - 0.5 * (width * LOG_TWO_PI + (hyper.centre**2).sum(-1))
        + _log_chi_square(tau)
        + _log_chi_square(hyper.variance)
        + log_inverse_chi_square(hyper.degrees)
    )
    noise = jnp.where(profiles.replicated, parameters.noise, 1)
    replicates = (
        log_precision_prior(1 / noise, hyper.noise_degrees, hyper.noise_variance).sum(0)
        + _log_chi_square(hyper.noise_variance)
        + log_inverse_chi_square(hyper.noise_degrees)
    )
    total = (contexts + jnp.where(profiles.replicated, replicates, 0)).sum()
    total += log_inverse_chi_square(hyper.local_concentration)
    if parameters.nested:
        total += _log_partition(parameters.global_sizes, hyper.global_concentration)
        total += log_inverse_chi_square(hyper.global_concentration)
    return total


def own_clusters(
    parameters: Parameters,
) -> tuple[Float[Array, "genes contexts width"], Float[Array, "genes contexts"]]:
    """The mean and precision of each gene's local clusters."""
    where = jnp.arange(len(parameters.means)), parameters.gene_labels.T
    return parameters.means[where], parameters.precisions[where]


def within_replicates(
    profiles: Profiles,
) -> tuple[Float[Array, "genes contexts"], Float[Array, "genes contexts"]]:
    """The degrees of freedom among replicates, and their scatter with the floor added."""
    degrees = jnp.maximum(profiles.replicates - 1, 0).sum(-1)
    return degrees, profiles.scatter + profiles.floor * degrees


def local_log_likelihoods(
    profiles: Profiles,
    noise: Float[Array, "genes contexts"],
    means: Float[Array, "contexts slots width"],
    precisions: Float[Array, "contexts slots"],
) -> Float[Array, "contexts slots genes"]:
    """The part of `log_likelihood` that depends on the cluster, for every local cluster.

    Conditions with equally many replicates share a variance, so each such set is one product.
    """
    coefficients = jnp.concatenate([-2 * means, means**2, jnp.ones_like(means[..., :1])], -1)
    precisions = precisions[..., None]
    total = jnp.zeros((), means.dtype)
    for level in profiles.levels:
        chosen = (profiles.replicates == level).astype(means.dtype)
        values = profiles.means * chosen
        features = jnp.concatenate([values, chosen, (values**2).sum(-1, keepdims=True)], -1)
        squares = jnp.einsum("ckf,gcf->ckg", coefficients, features)
        variances = 1 / precisions + noise.T[:, None] / level
        count = chosen.sum(-1).T[:, None]
        total += count * (jnp.log(variances) + profiles.floor * precisions) + squares / variances
    return -0.5 * total


def log_precision_prior(precision: Array, degrees: Array, variance: Array) -> Array:
    """The log-density of Gamma(β/2, βφ/2), in a form that survives a huge β."""
    ratio = precision * variance
    return stirling(degrees / 2) + degrees / 2 * (jnp.log(ratio) - ratio + 1) - jnp.log(precision)


def log_inverse_chi_square(value: Array) -> Array:
    """The log-density of a value whose inverse is Gamma(1/2, 1/2)."""
    return -0.5 * (LOG_TWO_PI + 1 / value) - 1.5 * jnp.log(value)


def log_rising(base: Array, steps: Array) -> Array:
    """log Γ(base + steps) − log Γ(base), without cancellation when `base` is huge."""
    end = base + steps
    leading = base * jnp.log1p(steps / base) + steps * (jnp.log(end) - 1)
    return leading + stirling(base) - stirling(end)


def stirling(value: Array) -> Array:
    """x log x − x − log Γ(x), by Stirling's series where the three terms would cancel."""
    square = value**-2
    series = (1 / 12 - square * (1 / 360 - square / 1260)) / value
    large = 0.5 * (jnp.log(value) - LOG_TWO_PI) - series
    return jnp.where(value > 20, large, value * (jnp.log(value) - 1) - gammaln(value))


def _log_chi_square(value: Array) -> Array:
    return -0.5 * (LOG_TWO_PI + jnp.log(value) + value)


def _log_partition(sizes: Int[Array, "... slots"], concentration: Float[Array, ""]) -> Array:
    """The Chinese restaurant process's log-probability of a partition with these sizes."""
    counts = sizes.astype(concentration.dtype)
    tables = jnp.where(sizes > 0, jnp.log(concentration) + gammaln(counts), 0)
    return tables.sum(-1) - log_rising(concentration, counts.sum(-1))
