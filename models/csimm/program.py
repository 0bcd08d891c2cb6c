"""CSIMM as NumPyro programs: the paper's model, and the one that clusters by pattern."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from omiczoo.models.csimm.pattern_density import (
    APART,
    BASELINE,
    LARGEST_TOLERANCE,
    PRIOR_MEANS,
    Patterns,
    Scales,
    pseudocounts,
)


def program(
    context: Sequence[int],
    condition: Sequence[int] | None = None,
    values: ArrayLike | None = None,
    *,
    genes: int | None = None,
    global_clusters: int = 20,
    local_clusters: int = 10,
) -> None:
    """The context-specific mixture, for standardised values and with no variance floor.

    The labels are discrete sites, so sample it with `DiscreteHMCGibbs(NUTS(program))`.

    Args:
        context: each sample's context, counted from 0. One context gives the simple mixture.
        condition: samples of a context that agree in this are replicates. By default none are.
        values: genes × samples, with NaN where one is missing. Leave it out to simulate.
        genes: how many to simulate, if there are no `values`.
        global_clusters: the most global clusters.
        local_clusters: the most local clusters in each context.
    """
    contexts = np.asarray(context)
    labels = np.arange(len(contexts)) if condition is None else np.asarray(condition)
    cells, cell = np.unique(np.stack([contexts, labels], 1), axis=0, return_inverse=True)
    cell, cell_context, count = cell.ravel(), cells[:, 0], int(contexts.max()) + 1
    replicated = np.bincount(contexts) > np.bincount(cell_context)
    genes = genes if values is None else np.shape(values)[0]
    if genes is None:
        raise ValueError("Give the values, or the number of genes to simulate.")

    centre = _sample("centre", dist.Normal(), len(cells))
    centre_precision = _sample("centre_precision", dist.Chi2(1.0), count)
    scales = centre_precision[cell_context] ** -0.5
    means = _sample("means", dist.Normal(centre, scales), local_clusters, len(cells))
    precisions = _precisions("", count, local_clusters)

    weights = _stick_weights("local", count, local_clusters)
    items = global_clusters if count > 1 else genes
    with numpyro.plate("contexts", count), numpyro.plate("items", items):
        local = jnp.asarray(numpyro.sample("local_labels", dist.Categorical(weights)))
    if count > 1:
        weights = _stick_weights("global", global_clusters)
        with numpyro.plate("genes", genes):
            local = local[numpyro.sample("global_labels", dist.Categorical(weights))]

    location = means[local[:, contexts], cell]
    spread = precisions[local[:, contexts], contexts] ** -0.5
    if replicated.any():
        # A gene's true profile departs from its cluster, and each replicate from that profile.
        departures = _sample("departures", dist.Normal(), genes, len(cells))
        errors = _precisions("noise_", count, genes)[:, contexts] ** -0.5
        location += replicated[contexts] * spread * departures[:, cell]
        spread = jnp.where(replicated[contexts], errors, spread)
    seen = True if values is None else ~jnp.isnan(values)
    observed = None if values is None else jnp.nan_to_num(values)
    numpyro.sample("values", dist.Normal(location, spread).mask(seen).to_event(2), obs=observed)


def pattern_program(
    patterns: Patterns,
    *,
    global_clusters: int = 20,
    local_clusters: int = 12,
    observed: bool = True,
) -> None:
    """The pattern model with its likelihood at full weight, κ = 1. Its labels are discrete too.

    Args:
        patterns: as `program_arguments()` of a pattern fit gives them.
        global_clusters: slots for modules, with slot 0 for the genes that follow none.
        local_clusters: local slots in each context, of which 0 and 1 are special.
        observed: False simulates new values of the same shape.
    """
    (genes, axes), contexts = patterns.values.shape, patterns.contexts.shape[1]
    priors: list[dist.Distribution] = [dist.Exponential(1 / mean) for mean in PRIOR_MEANS]
    priors[1] = dist.Uniform(0, 1)  # the quantile of a truncated exponential
    scales = Scales(*map(_sample, ("variance", "tolerance_quantile", *Scales._fields[2:]), priors))
    mass = -np.expm1(-LARGEST_TOLERANCE / PRIOR_MEANS[1])
    scales = scales._replace(tolerance=-PRIOR_MEANS[1] * jnp.log1p(-mass * scales.tolerance))

    centres, rows = jnp.zeros((local_clusters, axes)), jnp.full((global_clusters, axes), APART)
    if contexts > 1:
        centres = (
            _sample("local_means", dist.Normal(), local_clusters, axes).at[: BASELINE + 1].set(0)
        )
        prior = dist.Dirichlet(pseudocounts(local_clusters, scales.local_concentration, 2))
        weights = _sample("local_weights", prior, contexts)
        with numpyro.plate("contexts", contexts), numpyro.plate("slots", global_clusters):
            local = jnp.asarray(numpyro.sample("local_labels", dist.Categorical(weights)))
        rows = local[:, np.argmax(patterns.contexts, 1)]
    deviations = jnp.sqrt(jnp.where(rows > APART, scales.tolerance, scales.variance))
    means = _sample(
        "means", dist.Normal(jnp.take_along_axis(centres, rows, 0), deviations), *rows.shape
    )

    weights = _sample(
        "weights", dist.Dirichlet(pseudocounts(global_clusters, scales.global_concentration))
    )
    with numpyro.plate("genes", genes):
        labels = jnp.asarray(numpyro.sample("labels", dist.Categorical(weights)))
        grades = numpyro.sample(
            "grades", dist.Categorical(logits=jnp.zeros(len(patterns.correlations)))
        )
    correlations = (jnp.asarray(patterns.correlations)[grades] * (labels > 0))[:, None]
    values = jnp.asarray(patterns.values)
    if observed and len(patterns.gap_genes):
        places = _sample("gaps", dist.Normal().mask(False), len(patterns.gap_genes))
        values = values.at[patterns.gap_genes].add(places[:, None] * patterns.gap_directions)
    likelihood = dist.Normal(correlations * means[labels], jnp.sqrt(1 - correlations**2))
    counted = likelihood.mask(~np.asarray(patterns.flat)[:, None]).to_event(2)
    numpyro.sample("values", counted, obs=values if observed else None)


def _sample(name: str, distribution: dist.Distribution, *shape: int) -> Array:
    return jnp.asarray(numpyro.sample(name, distribution.expand(shape).to_event(len(shape))))


def _precisions(prefix: str, contexts: int, count: int) -> Float[Array, "count contexts"]:
    degrees = _sample(f"{prefix}degrees", dist.InverseGamma(0.5, 0.5), contexts)
    variance = _sample(f"{prefix}variance", dist.Chi2(1.0), contexts)
    prior = dist.Gamma(degrees / 2, degrees * variance / 2)
    return _sample(f"{prefix}precisions", prior, count, contexts)


def _stick_weights(level: str, *shape: int) -> Array:
    """Stick-breaking weights, the last of which takes all that is left."""
    concentration = _sample(f"{level}_concentration", dist.InverseGamma(0.5, 0.5))
    breaks = _sample(f"{level}_breaks", dist.Beta(1.0, concentration), *shape[:-1], shape[-1] - 1)
    one = jnp.ones((*shape[:-1], 1))
    return jnp.concatenate([breaks, one], -1) * jnp.cumprod(
        jnp.concatenate([one, 1 - breaks], -1), -1
    )
