"""Moves of genes between global clusters, given the local clusters' parameters and weights."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from omiczoo.inference.csimm.categorical import map_blocks, pick
from omiczoo.inference.csimm.value.combinations import (
    Combinations,
    list_combinations,
    pick_combination,
)
from omiczoo.inference.csimm.value.moments import (
    GENES,
    WEIGHT,
    cluster_prior,
    coefficients,
    gene_moments,
)
from omiczoo.inference.csimm.value.slots import look_up, open_clusters, settle
from omiczoo.inference.csimm.variates import Variates
from omiczoo.models.csimm.value.density import Parameters, Profiles, local_log_likelihoods

_SINGLE_PRECISION_CONTEXTS = 8  # a product over more contexts could underflow
_SMALLEST_TOTAL = 1e-30
_IMPOSSIBLE = -1e30  # finite, since a held gene may have no other choice


class Moved(NamedTuple):
    parameters: Parameters
    new_share: Float[Array, ""]  # the mean probability of starting a cluster: the paper's p_new
    full: Bool[Array, ""] | bool = False


def draw_local_weights(random: Variates, parameters: Parameters) -> Float[Array, "contexts slots"]:
    """The weights of the occupied local clusters. What is left of 1 belongs to the empty ones."""
    sizes = parameters.local_sizes.astype(random.dtype)
    rest = jnp.full((len(sizes), 1), parameters.hyper.local_concentration)
    draws = random.gamma(jnp.concatenate([jnp.maximum(sizes, 1), rest], -1))
    occupied = draws[:, :-1] * (sizes > 0)
    return occupied / (occupied.sum(-1, keepdims=True) + draws[:, -1:])


def reassign(
    random: Variates,
    profiles: Profiles,
    parameters: Parameters,
    local_weights: Float[Array, "contexts slots"],
    exponent: Float[Array, ""],
    complete: bool,
    block: int,
) -> Moved:
    """Redraw every gene's global cluster at once. A `exponent` (ξ) under 1 flattens the choice.

    A new global cluster combines existing local clusters. So that none of those is emptied, the
    genes are put in random order and each local cluster's first gene is held as its first.
    `complete` says that there are neither replicates nor missing values.
    """
    (contexts, slots), genes = parameters.local_labels.shape, len(profiles.means)
    current, own = parameters.global_labels, parameters.gene_labels
    rank = random.uniform((genes,)).astype(jnp.float32)
    first = jnp.full(local_weights.shape, 2, jnp.float32)
    first = first.at[jnp.arange(contexts)[:, None], own].min(rank)
    movable = (rank > look_up(first, own)).all(0)

    everyone = jnp.ones((1, genes), bool)
    if parameters.nested:
        concentration = parameters.hyper.global_concentration
        opening = open_clusters(random, current[None], everyone, slots, concentration)
        drawn = jax.vmap(jnp.searchsorted)(
            jnp.cumsum(local_weights, -1), random.uniform((contexts, slots))
        )
        # An empty global cluster that fell on an empty local cluster is out of reach.
        reachable = ~opening.fresh[0] | (drawn < local_weights.shape[1]).all(0)
        offered = jnp.where(opening.fresh & reachable, drawn, parameters.local_labels)
        combinations = list_combinations(offered, (opening.weights[0] * reachable) ** exponent)
        movable &= opening.movable[0]

    linear = coefficients(
        cluster_prior(profiles, parameters.hyper), parameters.means, parameters.precisions
    )
    # A gene counts once and has weight 1, so one column serves for both.
    linear = exponent * linear[..., WEIGHT:].at[..., 0].add(linear[..., GENES])
    dtype = jnp.float32 if contexts <= _SINGLE_PRECISION_CONTEXTS else random.dtype

    moments = gene_moments(profiles, profiles.means)[..., WEIGHT:]

    def choose(chosen: Array, uniforms: Array) -> tuple[Array, ...]:
        if complete:
            logs = jnp.einsum("ckm,gcm->ckg", linear, moments[chosen])
        else:
            part = profiles._replace(
                means=profiles.means[chosen], replicates=profiles.replicates[chosen]
            )
            clusters = parameters.means, parameters.precisions
            logs = exponent * local_log_likelihoods(part, parameters.noise[chosen], *clusters)
        logs = jnp.where(rank[chosen] > first[..., None], logs.astype(dtype), _IMPOSSIBLE)
        table = jnp.exp(logs - logs.max(1, keepdims=True))
        labels, marginals = pick(table, local_weights, uniforms.T[4:].reshape(2, contexts, -1))
        # Underflow and rounding can land on a choice of weight 0. The gene then stays.
        valid = (jnp.take_along_axis(table, labels[:, None], 1, mode="clip") > 0).all((0, 1))
        if not parameters.nested:
            return labels, valid
        alone = (opening.alone**exponent).astype(dtype) * marginals.prod(0)
        return labels, *_join_or_start(table, combinations, alone, valid, uniforms.T[:4])

    # Only the genes that may move are scored. They queue up, and `place` finds each one's turn.
    place = jnp.maximum(jnp.cumsum(movable, dtype=jnp.int32) - 1, 0)
    numbers = jnp.arange(genes, dtype=jnp.int32)
    queue = jnp.zeros_like(numbers).at[jnp.where(movable, place, genes)].set(numbers, mode="drop")
    inputs = queue, random.uniform((genes, 2 * contexts + 4))
    labels, valid, *chosen = (
        x[..., place] for x in map_blocks(choose, inputs, movable.sum(), block)
    )
    if not parameters.nested:
        parameters = parameters._replace(local_labels=jnp.where(movable & valid, labels, own))
        return Moved(parameters, jnp.zeros_like(exponent))
    choice, new_share = chosen
    choice = jnp.where(choice < 0, slots + numbers, choice)
    settled = settle(jnp.where(movable & valid, choice, current)[None], everyone, slots)
    local_labels = jnp.concatenate([offered, labels], -1)[:, settled.sources[0]]
    parameters = parameters._replace(global_labels=settled.labels[0], local_labels=local_labels)
    new_share = jnp.sum(new_share * movable) / jnp.maximum(movable.sum(), 1)
    return Moved(parameters, new_share.astype(random.dtype))


def _join_or_start(
    table: Float[Array, "contexts slots genes"],
    combinations: Combinations,
    alone: Float[Array, " genes"],
    may_start: Bool[Array, " genes"],
    uniforms: Float[Array, "4 genes"],
) -> tuple[Bool[Array, " genes"], Int[Array, " genes"], Float[Array, " genes"]]:
    """Return whether the draw is valid, the cluster (-1 for a new one), and a new one's chance."""
    choice, existing = pick_combination(table, combinations, uniforms[:3])
    total = existing + alone
    new = uniforms[3] * total < alone
    valid = jnp.where(new, may_start, choice >= 0) & (total > _SMALLEST_TOTAL)
    return valid, jnp.where(new, -1, choice), alone / (total + _SMALLEST_TOTAL)


def reseat(
    random: Variates, parameters: Parameters, local_weights: Float[Array, "contexts slots"]
) -> Parameters:
    """Redraw how genes with the same local labels are divided into global clusters.

    The data cannot tell such clusters apart, so moving one gene at a time is a slow random walk.
    Their conditional is a Chinese restaurant process with concentration α × the local weights:
    each gene in turn starts a cluster, or follows one of the genes before it.
    """
    (contexts, slots), genes = parameters.local_labels.shape, len(parameters.global_labels)
    numbers = jnp.arange(slots, dtype=jnp.int32)
    *keys, order = jax.lax.sort((*parameters.local_labels, numbers), num_keys=contexts)
    differs = (jnp.diff(jnp.stack(keys), prepend=jnp.full((contexts, 1), -1)) != 0).any(0)
    pattern = numbers.at[order].set(jnp.cumsum(differs, dtype=jnp.int32) - 1)

    position = jnp.arange(genes, dtype=jnp.int32)
    patterns, queue = jax.lax.sort((pattern[parameters.global_labels], position), num_keys=1)
    start = jnp.full(slots, genes, jnp.int32).at[patterns].min(position)[patterns]
    labels = parameters.gene_labels[:, queue]
    weight = parameters.hyper.global_concentration * look_up(local_weights, labels).prod(0)
    ahead = position - start
    position_drawn = jnp.minimum(random.uniform((genes,)) * (ahead + weight), ahead)
    leader = start + position_drawn.astype(jnp.int32)
    leader = jax.lax.fori_loop(0, genes.bit_length(), lambda _, leader: leader[leader], leader)

    settled = settle(position.at[queue].set(slots + leader)[None], jnp.ones((1, 1), bool), slots)
    local_labels = labels[:, jnp.maximum(settled.sources[0] - slots, 0)]
    return parameters._replace(global_labels=settled.labels[0], local_labels=local_labels)
