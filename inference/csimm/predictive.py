"""The density of a gene under one draw, with its own labels summed out."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import gammaincinv, gammaln

from omiczoo.inference.csimm.categorical import map_blocks
from omiczoo.models.csimm.density import (
    LOG_TWO_PI,
    Hyperparameters,
    Parameters,
    Profiles,
    local_log_likelihoods,
)

_NODES = 16  # quantiles of the prior variance, which stand for a new local cluster
_LAYER = 64


class Mixture(NamedTuple):
    """One draw, as the weights with which a further gene would be seated."""

    means: Float[Array, "contexts slots width"]
    precisions: Float[Array, "contexts slots"]
    local_weights: Float[Array, "contexts slots"]  # unnormalised, for a new global cluster
    labels: Int[Array, "contexts clusters"]
    sizes: Float[Array, " clusters"]  # the occupied ones first
    concentration: Float[Array, ""]
    members: Int[Array, " fitted"]  # each fitted gene's cluster


def mixture(parameters: Parameters) -> Mixture:
    """Arrange a draw, on the host. The shapes depend only on the capacities."""
    hyper, (contexts, slots) = parameters.hyper, parameters.precisions.shape
    gene_labels = np.asarray(parameters.gene_labels)
    top = parameters.global_labels if parameters.nested else gene_labels[0]
    _, heads, members, sizes = np.unique(top, True, True, True)
    labels = gene_labels[:, heads]
    # Without contexts, a new cluster shares nothing with the old ones.
    weights = np.stack([np.bincount(row, minlength=slots) for row in labels]) * parameters.nested

    half = np.asarray(hyper.degrees)[:, None] / 2
    quantiles = np.maximum(gammaincinv(half, (np.arange(_NODES) + 0.5) / _NODES), 1e-30)
    variances = half * hyper.variance[:, None] / quantiles + 1 / hyper.centre_precision[:, None]
    share = np.full((contexts, _NODES), hyper.local_concentration / _NODES)
    spare = (0, len(members) + -len(members) % _LAYER - len(sizes))
    concentration = hyper.global_concentration if parameters.nested else hyper.local_concentration
    return Mixture._make(
        [
            np.hstack([parameters.means, np.repeat(hyper.centre[:, None], _NODES, 1)]),
            np.hstack(
                [np.where(parameters.precisions > 0, parameters.precisions, 1), 1 / variances]
            ),
            np.hstack([weights, share]),
            np.pad(labels, [(0, 0), spare]).astype(np.int32),
            np.pad(sizes, spare).astype(float),
            np.asarray(concentration, float),
            members.astype(np.int32),
        ]
    )


@partial(jax.jit, static_argnames="leave_out")
def seat(
    profiles: Profiles,
    noise: Float[Array, "genes contexts"],
    draw: Mixture,
    traits: Float[Array, "clusters traits"],
    leave_out: bool,
) -> tuple[Float[Array, " genes"], Float[Array, "genes traits"]]:
    """Return the part of each gene's log-density that depends on its clusters.

    Also the expected `traits` of the cluster that it joins, where a new cluster has zeros.
    With `leave_out` the genes are the fitted ones, and each is first taken out of its clusters.
    """
    contexts, slots = draw.precisions.shape
    labels, sizes = draw.labels.reshape(contexts, -1, _LAYER), draw.sizes.reshape(-1, _LAYER)
    columns = jnp.pad(traits, [(0, 0), (1, 0)], constant_values=1).reshape(*sizes.shape, -1)
    nested, depth = contexts > 1, (sizes[:, 0] > 0).sum()

    def block(means: Array, replicates: Array, noise: Array, own: Array) -> tuple[Array, ...]:
        part = profiles._replace(means=means, replicates=replicates)
        logs = local_log_likelihoods(part, noise, draw.means, draw.precisions)
        alone = leave_out & nested & (draw.sizes[own] == 1)
        vacated = alone & (jnp.arange(slots)[:, None] == draw.labels[:, None, own])
        weights = draw.local_weights[..., None] - vacated
        top = logs.max(1)
        table = jnp.exp(logs - top[:, None])
        new = draw.concentration * ((weights * table).sum(1) / weights.sum(1)).prod(0)

        def add(layer: Array, totals: Array) -> Array:
            numbers = layer * _LAYER + jnp.arange(_LAYER)[:, None]
            score = sizes[layer][:, None] - (leave_out & (numbers == own))
            for context in range(contexts):
                score *= table[context].at[labels[context, layer]].get(mode="promise_in_bounds")
            return totals + columns[layer].T @ score

        totals = jax.lax.fori_loop(0, depth, add, jnp.zeros((columns.shape[-1], len(own))))
        total = jnp.maximum(totals[0] + new, jnp.finfo(new.dtype).tiny)
        return jnp.log(total) + top.sum(0), totals[1:] / total

    own = draw.members if leave_out else jnp.zeros(len(noise), jnp.int32)
    logs, expected = map_blocks(block, (profiles.means, profiles.replicates, noise, own), len(own))
    return logs - jnp.log(len(draw.members) - leave_out + draw.concentration), expected.T


def replicate_evidence(
    profiles: Profiles, hyper: Hyperparameters
) -> tuple[Float[np.ndarray, " genes"], np.ndarray, np.ndarray]:
    """The rest of each gene's log-density, which is that of its replicates about their means.

    Also the shape and rate of the replicate precisions given those alone. Runs on the host.
    """
    counts = np.asarray(profiles.replicates)
    degrees = np.maximum(counts - 1, 0).sum(-1)
    half, typical = np.asarray(hyper.noise_degrees) / 2, np.asarray(hyper.noise_variance)
    shape = half + degrees / 2
    rate = half * typical + (np.asarray(profiles.scatter) + profiles.floor * degrees) / 2
    logs = half * np.log(half * typical) - gammaln(half) + gammaln(shape) - shape * np.log(rate)
    constants = counts * LOG_TWO_PI + np.log(np.maximum(counts, 1))
    return (logs - 0.5 * constants.sum(-1)).sum(-1), shape, rate
