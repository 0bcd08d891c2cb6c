"""The paper's model as a NumPyro program."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from omiczoo.models.csimm.sites import sample_array


def program(
    context: Sequence[int],
    condition: Sequence[int] | None = None,
    values: ArrayLike | None = None,
    *,
    genes: int | None = None,
    global_clusters: int = 20,
    local_clusters: int = 10,
    variance_floor: float = 0.0,
) -> None:
    """The context-specific mixture, for standardised values.

    The labels are discrete sites, so sample it with `DiscreteHMCGibbs(NUTS(program))`.

    Args:
        context: each sample's context, counted from 0. One context gives the simple mixture.
        condition: samples of a context that agree in this are replicates. By default none are.
        values: genes × samples, with NaN where one is missing. Leave it out to simulate.
        genes: how many to simulate, if there are no `values`.
        global_clusters: the most global clusters.
        local_clusters: the most local clusters in each context.
        variance_floor: added to every squared residual, as in a fit.
    """
    contexts = np.asarray(context)
    labels = np.arange(len(contexts)) if condition is None else np.asarray(condition)
    cells, cell = np.unique(np.stack([contexts, labels], 1), axis=0, return_inverse=True)
    cell, cell_context, count = cell.ravel(), cells[:, 0], int(contexts.max()) + 1
    replicated = np.bincount(contexts) > np.bincount(cell_context)
    genes = genes if values is None else np.shape(values)[0]
    if genes is None:
        raise ValueError("Give the values, or the number of genes to simulate.")

    centre = sample_array("centre", dist.Normal(), len(cells))
    centre_precision = sample_array("centre_precision", dist.Chi2(1.0), count)
    scales = centre_precision[cell_context] ** -0.5
    means = sample_array("means", dist.Normal(centre, scales), local_clusters, len(cells))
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
    seen = jnp.ones(spread.shape, bool) if values is None else ~jnp.isnan(values)
    # A condition has one residual about its cluster, and each further replicate one of its own.
    counts = (seen @ np.eye(len(cells))[cell])[:, cell]
    first = seen / jnp.maximum(counts, 1)
    floored = (first / spread**2).sum()
    if replicated.any():
        # A gene's true profile departs from its cluster, and each replicate from that profile.
        departures = sample_array("departures", dist.Normal(), genes, len(cells))
        errors = _precisions("noise_", count, genes)[:, contexts] ** -0.5
        location += replicated[contexts] * spread * departures[:, cell]
        spread = jnp.where(replicated[contexts], errors, spread)
        floored += ((seen - first) / errors**2).sum()
    if variance_floor:
        numpyro.factor("floor", -variance_floor * floored / 2)
    observed = None if values is None else jnp.nan_to_num(values)
    numpyro.sample("values", dist.Normal(location, spread).mask(seen).to_event(2), obs=observed)


def _precisions(prefix: str, contexts: int, count: int) -> Float[Array, "count contexts"]:
    degrees = sample_array(f"{prefix}degrees", dist.InverseGamma(0.5, 0.5), contexts)
    variance = sample_array(f"{prefix}variance", dist.Chi2(1.0), contexts)
    prior = dist.Gamma(degrees / 2, degrees * variance / 2)
    return sample_array(f"{prefix}precisions", prior, count, contexts)


def _stick_weights(level: str, *shape: int) -> Array:
    """Stick-breaking weights, the last of which takes all that is left."""
    concentration = sample_array(f"{level}_concentration", dist.InverseGamma(0.5, 0.5))
    breaks = sample_array(
        f"{level}_breaks", dist.Beta(1.0, concentration), *shape[:-1], shape[-1] - 1
    )
    one = jnp.ones((*shape[:-1], 1))
    return jnp.concatenate([breaks, one], -1) * jnp.cumprod(
        jnp.concatenate([one, 1 - breaks], -1), -1
    )
