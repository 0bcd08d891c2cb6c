"""The mixture behind `cluster_by="pattern"`: its parameters and log-density.

A gene's pattern u is its profile less its baseline, whitened by the residual covariance and
divided by its own size. It follows its global cluster, or module, with a correlation ρ of its own:

    u ~ N(ρ μ, (1 − ρ²) I)

Slot 0 holds the genes that follow no module, for which ρ = 0. In each context, a module either
stands apart in a local cluster of its own (local slot 0), or shares one with other modules:

    μ ~ N(0, τ² I)        or        μ ~ N(ν, ω² I), with ν ~ N(0, I)

Local slot 1 is the baseline, where ν = 0. With one context all modules stand apart. The weights of
the slots are Dirichlet at both levels.

The weights and μ are integrated out, and the likelihood that is left is raised to a power κ ≤ 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int

from omiczoo.models.csimm.normal import LOG_TWO_PI

PRIOR_MEANS = (1.0, 0.1, 10.0, 1.0)  # of the exponential priors on the fields of `Scales`
APART, BASELINE = 0, 1  # the local slots that have no ν of their own
LARGEST_TOLERANCE = 0.6  # modules that differed by more could not be said to share a pattern


class Patterns(NamedTuple):
    """The data. Whitening turns a gene's missing values into unobserved directions: its gaps."""

    values: Float[Array, "genes axes"]  # 0 along the gaps
    contexts: Float[Array, "axes contexts"]  # 1 where an axis lies in a context
    gap_genes: Int[Array, " gaps"]
    gap_directions: Float[Array, "gaps axes"]  # orthonormal within a gene
    gaps: Float[Array, " genes"]  # how many each gene has
    flat: Bool[Array, " genes"]  # genes that never change, and so stay in slot 0
    correlations: Float[Array, " grades"]  # the values of ρ, equally likely
    power: Float[Array, ""]  # κ


class Scales(NamedTuple):
    variance: Float[Array, ""]  # τ²
    tolerance: Float[Array, ""]  # ω²
    global_concentration: Float[Array, ""]  # α
    local_concentration: Float[Array, ""]  # a


class PatternParameters(NamedTuple):
    labels: Int[Array, " genes"]
    grades: Int[Array, " genes"]  # which of the correlations; it has no effect in slot 0
    local_labels: Int[Array, "slots contexts"]
    local_means: Float[Array, "local_slots axes"]  # ν, with the contexts side by side
    scales: Scales
    values: Float[Array, "genes axes"]  # with the gaps filled in

    @property
    def nested(self) -> bool:
        return self.local_labels.shape[1] > 1


class Totals(NamedTuple):
    """All that matters about a set of genes in one module. They add over genes."""

    genes: Float[Array, "*sets"]
    weight: Float[Array, "*sets"]  # W = Σ ρ² / (1 − ρ²)
    pull: Float[Array, "*sets axes"]  # S = Σ ρ u / (1 − ρ²)
    gaps: Float[Array, "*sets"]

    def plus(self, other: "Totals", sign: Array | int = 1) -> "Totals":
        return jax.tree.map(lambda mine, theirs: mine + sign * theirs, self, other)


def correlation_of(patterns: Patterns, labels: Array, grades: Array) -> Array:
    return patterns.correlations[grades] * (labels > 0)


def gene_totals(values: Array, gaps: Array, correlations: Array) -> Totals:
    gains = correlations / (1 - correlations**2)
    return Totals(jnp.ones_like(gains), gains * correlations, gains[:, None] * values, gaps)


def module_totals(patterns: Patterns, parameters: PatternParameters) -> Totals:
    labels, slots = parameters.labels, len(parameters.local_labels)
    correlations = correlation_of(patterns, labels, parameters.grades)
    genes = gene_totals(parameters.values, patterns.gaps, correlations)
    return jax.tree.map(lambda term: jax.ops.segment_sum(term, labels, slots), genes)


def in_use(modules: Totals) -> Bool[Array, " slots"]:
    return (modules.genes > 0) & (jnp.arange(len(modules.genes)) > 0)


def local_sizes(parameters: PatternParameters, used: Array) -> Float[Array, "local_slots contexts"]:
    """The modules in each local cluster."""
    slots = jnp.arange(len(parameters.local_means))[:, None, None]
    members = (parameters.local_labels == slots) & used[:, None]
    return members.sum(1, dtype=parameters.values.dtype)


class ModulePrior(NamedTuple):
    """Of each module's μ, given its local labels."""

    means: Float[Array, "slots axes"]
    variances: Float[Array, "slots contexts"]


def module_prior(patterns: Patterns, parameters: PatternParameters) -> ModulePrior:
    labels, scales = parameters.local_labels, parameters.scales
    rows = labels[:, patterns.contexts.argmax(1)]
    means = jnp.take_along_axis(parameters.local_means, rows, 0, mode="promise_in_bounds")
    return ModulePrior(means, jnp.where(labels > APART, scales.tolerance, scales.variance))


def module_posterior(
    patterns: Patterns, modules: Totals, prior: ModulePrior
) -> tuple[Float[Array, "slots axes"], Float[Array, "slots axes"]]:
    """The mean of each μ given its genes, and its variance at κ = 1."""
    weight = modules.weight[:, None]
    left = (prior.variances / (1 + prior.variances * weight)) @ patterns.contexts.T
    return prior.means + left * (modules.pull - weight * prior.means), left


def log_spherical(weight: Array, squares: Array, variance: Array, axes: Array | int) -> Array:
    """What genes with these W and |S|² add to the log-likelihood if μ ~ N(0, variance I)."""
    return (squares * variance / (1 + variance * weight) - axes * jnp.log1p(variance * weight)) / 2


def log_modules(
    patterns: Patterns, modules: Totals, prior: ModulePrior
) -> Float[Array, "slots contexts"]:
    """What each module adds to the log-likelihood, with μ integrated out and κ applied."""
    weight, contexts = modules.weight[:, None], patterns.contexts
    offsets = modules.pull - weight * prior.means
    shift = (prior.means * (modules.pull + offsets)) @ contexts / 2
    spread = log_spherical(weight, offsets**2 @ contexts, prior.variances, contexts.sum(0))
    return patterns.power * (shift + spread)


def log_gaps(patterns: Patterns, genes: Array, gaps: Array) -> Array:
    """Under a power, gaps would reward a module for being small. This takes that back."""
    return (patterns.power - 1) / 2 * gaps / jnp.maximum(genes, 1)


def log_genes(patterns: Patterns, squares: Array, gaps: Array, correlations: Array) -> Array:
    """The rest of the log-likelihood, with κ applied, from each gene's |u|².

    A gap is not data: it keeps a whole normalising constant, so that it favours no ρ.
    """
    power, noise = patterns.power, 1 - correlations**2
    degrees = power * (patterns.values.shape[1] - gaps) + gaps
    return -(power * squares / noise + degrees * (LOG_TWO_PI + jnp.log(noise))) / 2


def pseudocounts(slots: int, concentration: Array, special: int = 1) -> Float[Array, " slots"]:
    """The Dirichlet prior on the weights: 1 for each special slot, and the rest shared equally."""
    return jnp.where(jnp.arange(slots) < special, 1, concentration / max(slots - special, 1))


def log_labels(sizes: Float[Array, "*columns slots"], concentration: Array, special: int) -> Array:
    """The Dirichlet-multinomial log-probability of labellings with these sizes."""
    prior = pseudocounts(sizes.shape[-1], concentration, special)
    whole = gammaln(prior.sum() + sizes.sum(-1)) - gammaln(prior.sum())
    return (gammaln(sizes + prior) - gammaln(prior)).sum() - whole.sum()


def log_scales(
    patterns: Patterns, parameters: PatternParameters, modules: Totals
) -> Float[Array, "4"]:
    """The terms of the log joint that hold each of the `Scales`."""
    scales, shared = parameters.scales, parameters.local_labels > APART
    fits = log_modules(patterns, modules, module_prior(patterns, parameters))
    terms = [
        (fits * ~shared).sum(),
        jnp.where(scales.tolerance < LARGEST_TOLERANCE, (fits * shared).sum(), -jnp.inf),
        log_labels(modules.genes, scales.global_concentration, 1),
        log_labels(local_sizes(parameters, in_use(modules)).T, scales.local_concentration, 2),
    ]
    return jnp.stack(terms) - jnp.stack(scales) / jnp.array(PRIOR_MEANS, fits.dtype)


def log_density(patterns: Patterns, parameters: PatternParameters) -> Float[Array, ""]:
    """The log joint, but for the priors' constants. Empty slots are no part of it."""
    modules = module_totals(patterns, parameters)
    correlations = correlation_of(patterns, parameters.labels, parameters.grades)
    genes = log_genes(patterns, (parameters.values**2).sum(1), patterns.gaps, correlations)
    used = (local_sizes(parameters, in_use(modules))[2:] > 0) @ patterns.contexts.T
    means = -(used * (LOG_TWO_PI + parameters.local_means[2:] ** 2)).sum() / 2
    gaps = log_gaps(patterns, modules.genes[1:], modules.gaps[1:]).sum()
    return genes.sum() + means + gaps + log_scales(patterns, parameters, modules).sum()
