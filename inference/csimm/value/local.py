"""The move of whole global clusters between local clusters, in every context at once."""

import jax
import jax.numpy as jnp
from jax.scipy.special import logit
from jaxtyping import Array, Float

from omiczoo.inference.csimm.categorical import map_blocks, pick
from omiczoo.inference.csimm.value.genes import Moved
from omiczoo.inference.csimm.value.moments import (
    Moments,
    as_items,
    cluster_prior,
    coefficients,
    propose_cluster,
    spread,
    with_items,
)
from omiczoo.inference.csimm.value.slots import add_up, first_spare, look_up, open_clusters, settle
from omiczoo.inference.csimm.variates import Variates
from omiczoo.models.csimm.value.density import Parameters, Profiles

# Only a chain that is still far from the posterior meets a choice this much better than its own.
_LARGEST_LOG_RATIO = 70.0


def global_moments(
    parameters: Parameters, genes: Float[Array, "genes contexts moments"]
) -> Moments:
    """The moments of each global cluster, counted as one item."""
    slots = parameters.local_labels.shape[1]
    sums = jax.ops.segment_sum(genes, parameters.global_labels, slots)
    return as_items(sums.swapaxes(0, 1))


def local_moments(parameters: Parameters, genes: Float[Array, "genes contexts moments"]) -> Moments:
    """The moments of each local cluster, with genes as the items."""
    contexts, slots = parameters.precisions.shape
    places = parameters.gene_labels.T + slots * jnp.arange(contexts, dtype=jnp.int32)
    sums = jax.ops.segment_sum(genes.reshape(places.size, -1), places.ravel(), contexts * slots)
    return sums.reshape(contexts, slots, -1)


def relabel(
    random: Variates,
    profiles: Profiles,
    parameters: Parameters,
    genes: Float[Array, "genes contexts moments"],
    exponent: Float[Array, ""],
    block: int,
) -> Moved:
    """Redraw every global cluster's local labels. The local means are left to be drawn anew."""
    prior, current = cluster_prior(profiles, parameters.hyper), parameters.local_labels
    slots = parameters.precisions.shape[1]
    present = jnp.broadcast_to(parameters.global_sizes > 0, current.shape)
    opening = open_clusters(random, current, present, slots, parameters.hyper.local_concentration)
    half = jnp.broadcast_to(prior.degrees / 2, opening.fresh.shape)
    precisions = random.gamma(half, half * prior.variance)
    precisions = jnp.where(opening.fresh, precisions, parameters.precisions)
    offsets = random.normal(parameters.means.shape) * profiles.conditions[:, None]
    means = prior.centre + offsets / jnp.sqrt(prior.centre_precision[..., None])
    means = jnp.where(opening.fresh[..., None], means, parameters.means)
    linear, is_open = exponent * coefficients(prior, means, precisions), opening.weights > 0
    weights = opening.weights**exponent

    def choose(moments: Array, current: Array, uniforms: Array) -> tuple[Array, ...]:
        moments, current, uniforms = moments.swapaxes(0, 1), current.T, uniforms.T
        closed = ~look_up(is_open, current)
        own_precisions, own = propose_cluster(
            prior, spread(prior, moments), logit(uniforms[0]), look_up(precisions, current), closed
        )
        own = exponent * (own + jnp.log(opening.alone))
        # Likelihoods are taken relative to the current choice, which saves finding the largest.
        # The shift rides in the product's spare column: on its own it spoils the vector code.
        shift = jnp.where(closed, own, (look_up(linear, current) * moments).sum(-1))
        logs = jnp.einsum("ckm,cqm->ckq", with_items(linear, -1), with_items(moments, shift))
        choice, total = pick(_ratio(logs), weights, uniforms[1:3])
        alone = _ratio(own - shift)
        new = uniforms[3] * (total + alone) < alone
        choice = jnp.where(new, -1, jnp.where(look_up(is_open, choice), choice, current))
        return choice, own_precisions, alone / (total + alone)

    sums = jax.ops.segment_sum(genes, parameters.global_labels, current.shape[1])
    inputs = sums, current.T, random.uniform((*current.T.shape, 4))
    choice, own_precisions, new_share = map_blocks(choose, inputs, first_spare(present[0]), block)

    # Without room the new clusters are refused. That keeps the state sound until it is enlarged.
    new = opening.movable & (choice < 0)
    stays = ~opening.movable | new
    kept = add_up(present.astype(jnp.int32), jnp.where(stays, current, choice), slots) > 0
    crowded = (kept.sum(-1) + new.sum(-1) > slots)[:, None]
    alone = slots + jnp.arange(current.shape[1], dtype=jnp.int32)
    choice = jnp.where(new & ~crowded, alone, jnp.where(stays, current, choice))
    settled = settle(choice, present, slots)
    precisions = look_up(jnp.concatenate([precisions, own_precisions], -1), settled.sources)
    parameters = parameters._replace(local_labels=settled.labels, precisions=precisions)
    return Moved(parameters, new_share.mean().astype(random.dtype), opening.full | crowded.any())


def _ratio(logs: Array) -> Array:
    return jnp.exp(jnp.minimum(logs.astype(jnp.float32), _LARGEST_LOG_RATIO))
