"""The density of a gene under one draw, with its own labels summed out."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int
from scipy.special import gammaincinv

from omiczoo.inference.csimm.categorical import map_blocks
from omiczoo.inference.csimm.value.slots import add_up, first_spare
from omiczoo.models.csimm.normal import LOG_TWO_PI
from omiczoo.models.csimm.value.density import (
    Hyperparameters,
    Parameters,
    Profiles,
    local_log_likelihoods,
    within_replicates,
)

_NODES = 16  # quantiles of the prior variance, which stand for a new local cluster
_LAYER = 64  # global clusters that are scored at once


class _Mixture(NamedTuple):
    """One draw, as the weights with which a further gene would be seated."""

    means: Float[Array, "contexts slots width"]
    precisions: Float[Array, "contexts slots"]
    local_weights: Float[Array, "contexts slots"]  # unnormalised, for a new global cluster
    labels: Int[Array, "contexts clusters"]
    sizes: Float[Array, " clusters"]
    concentration: Float[Array, ""]
    members: Int[Array, " fitted"]  # each fitted gene's cluster


def new_cluster_variances(hyper: Hyperparameters) -> Float[np.ndarray, "*draws contexts nodes"]:
    """Equally likely variances of a gene about λ, in a new local cluster. Runs on the host."""
    half, variance, tau = (
        np.asarray(x)[..., None]
        for x in (hyper.degrees / 2, hyper.variance, hyper.centre_precision)
    )
    quantiles = np.maximum(gammaincinv(half, (np.arange(_NODES) + 0.5) / _NODES), 1e-30)
    return half * variance / quantiles + 1 / tau


@partial(jax.jit, static_argnames=("leave_out", "block"))
def predict(
    profiles: Profiles,
    draws: Parameters,
    variances: Float[Array, "draws contexts nodes"],
    traits: Float[Array, "fitted traits"],
    leave_out: bool,
    block: int,
) -> tuple[Float[Array, "draws genes"], Float[Array, "draws genes traits"]]:
    """Each gene's log-density under each draw, and the expected `traits` of its partner.

    A gene that starts a cluster has no partner, and so zeros. The draws' `noise` is that of these
    genes. With `leave_out` they are the fitted ones, and each is first taken out of its clusters.
    """

    def one(inputs: tuple[Parameters, Array]) -> tuple[Array, Array]:
        draw = _mixture(*inputs)
        shares = jax.ops.segment_sum(traits, draw.members, len(draw.sizes))
        shares /= jnp.maximum(draw.sizes, 1)[:, None]
        logs, expected = _seat(profiles, inputs[0].noise, draw, shares, leave_out, block)
        return logs + _log_replicates(profiles, inputs[0].hyper), expected.astype(jnp.float32)

    return jax.lax.map(one, (draws, variances))


def _mixture(parameters: Parameters, variances: Float[Array, "contexts nodes"]) -> _Mixture:
    hyper, slots = parameters.hyper, parameters.precisions.shape[1]
    members, labels = parameters.global_labels, parameters.local_labels
    if not parameters.nested:
        members, labels = labels[0], jnp.arange(slots)[None]
    labels = jnp.pad(labels, [(0, 0), (0, -labels.shape[1] % _LAYER)])
    sizes = jnp.zeros(labels.shape[1], variances.dtype).at[members].add(1)
    # Without contexts, a new cluster shares nothing with the old ones.
    weights = add_up(
        jnp.broadcast_to(jnp.minimum(sizes, parameters.nested), labels.shape), labels, slots
    )
    return _Mixture(
        jnp.hstack([parameters.means, jnp.repeat(hyper.centre[:, None], _NODES, 1)]),
        jnp.hstack([jnp.where(parameters.precisions > 0, parameters.precisions, 1), 1 / variances]),
        jnp.hstack([weights, jnp.full_like(variances, hyper.local_concentration / _NODES)]),
        labels,
        sizes,
        hyper.global_concentration if parameters.nested else hyper.local_concentration,
        members,
    )


def _seat(
    profiles: Profiles,
    noise: Float[Array, "genes contexts"],
    draw: _Mixture,
    traits: Float[Array, "clusters traits"],
    leave_out: bool,
    size: int,
) -> tuple[Float[Array, " genes"], Float[Array, "genes traits"]]:
    """The part of each gene's log-density that depends on its clusters, and the expected traits."""
    contexts, slots = draw.precisions.shape
    labels, sizes = draw.labels.reshape(contexts, -1, _LAYER), draw.sizes.reshape(-1, _LAYER)
    columns = jnp.pad(traits, [(0, 0), (1, 0)], constant_values=1).reshape(*sizes.shape, -1)
    nested, depth = contexts > 1, -(-first_spare(draw.sizes > 0) // _LAYER)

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

        totals = jax.lax.fori_loop(
            jnp.int32(0), depth, add, jnp.zeros((columns.shape[-1], len(own)))
        )
        total = jnp.maximum(totals[0] + new, jnp.finfo(new.dtype).tiny)
        return jnp.log(total) + top.sum(0), totals[1:] / total

    own = draw.members if leave_out else jnp.zeros(len(noise), jnp.int32)
    logs, expected = map_blocks(
        block, (profiles.means, profiles.replicates, noise, own), len(own), size
    )
    return logs - jnp.log(len(draw.members) - leave_out + draw.concentration), expected.T


def replicate_posterior(profiles: Profiles, hyper: Hyperparameters) -> tuple[Array, Array]:
    """The shape and rate of each gene's replicate precisions, given only its scatter."""
    degrees, scatter = within_replicates(profiles)
    prior, typical = hyper.noise_degrees[..., None, :], hyper.noise_variance[..., None, :]
    return (prior + degrees) / 2, (prior * typical + scatter) / 2


def _log_replicates(profiles: Profiles, hyper: Hyperparameters) -> Float[Array, " genes"]:
    """The rest of each gene's log-density, which is that of its replicates about their means."""
    (shape, rate), half = replicate_posterior(profiles, hyper), hyper.noise_degrees / 2
    logs = half * jnp.log(half * hyper.noise_variance) - gammaln(half)
    logs += gammaln(shape) - shape * jnp.log(rate)
    constants = profiles.replicates * LOG_TWO_PI + jnp.log(jnp.maximum(profiles.replicates, 1))
    return (logs - 0.5 * constants.sum(-1)).sum(-1)
