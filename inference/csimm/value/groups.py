"""Moves of groups of similar genes between global clusters, with the local means integrated out.

A new pattern costs a mean in each context, which one gene cannot pay for and ten can. So it is
these moves that found clusters and dissolve them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, logit
from jaxtyping import Array, Bool, Float, Int

from omiczoo.inference.csimm.categorical import pick
from omiczoo.inference.csimm.neighbours import close, find_groups, rows_of
from omiczoo.inference.csimm.value.local import local_moments
from omiczoo.inference.csimm.value.moments import (
    GENES,
    SQUARES,
    SUMS,
    WEIGHT,
    Moments,
    PerSet,
    Prior,
    propose_cluster,
    spread,
)
from omiczoo.inference.csimm.value.replicates import Correction
from omiczoo.inference.csimm.value.slots import add_up, look_up
from omiczoo.inference.csimm.value.splitmerge import Tried
from omiczoo.inference.csimm.variates import Variates
from omiczoo.models.csimm.value.density import Parameters


class _Seating(NamedTuple):
    """With one context, each local cluster is taken as a global cluster, in the same slot."""

    labels: Int[Array, " genes"]
    sizes: Int[Array, " global_slots"]
    local_labels: Int[Array, "contexts global_slots"]
    local_sizes: Int[Array, "contexts local_slots"]
    precisions: PerSet
    totals: Float[Array, "contexts local_slots terms"]  # the moments, then a correction's terms


class _Proposal(NamedTuple):
    """For each of a batch of groups, on the last axis."""

    target: Int[Array, " tries"]
    new: Bool[Array, " tries"]  # whether the target is a global cluster of the group's own
    local_labels: Int[Array, "contexts tries"]
    precisions: Float[Array, "contexts tries"]  # of those local clusters


def move_groups(
    random: Variates,
    prior: Prior,
    parameters: Parameters,
    moments: Float[Array, "genes contexts moments"],
    correction: Correction | None,
    neighbours: Int[Array, "anchors nearest"],
    tries: int,
    batch: int,
) -> Tried:
    """Collapsed block Gibbs sampling of the groups that `find_groups` picks.

    Let f be the marginal likelihood of a group of t genes in a local cluster. The group joins a
    global cluster of n genes in proportion to Γ(n + t) / Γ(n) × Π f, or starts one in proportion to

        α Γ(t) Π (Σ m f + a f_new) / (Q + a),

    where the product is over contexts, and m of the Q global clusters share a local cluster. With
    replicates this is a proposal, which Metropolis–Hastings corrects.

    Most groups stay. So a `batch` of tries is scored at once, and the next batch starts after the
    first that would move. The outcome is that of taking them one by one.
    """
    contexts, width = len(parameters.precisions), moments.shape[-1]
    row, batch = jnp.arange(contexts), min(batch, tries)
    anchors, uniforms = (
        random.integers(len(neighbours), (tries,)),
        random.uniform((tries, 5 + 4 * contexts)),
    )
    log_gamma = gammaln(jnp.arange(len(moments) + neighbours.shape[1] + 1, dtype=random.dtype))

    def terms(genes: Array, precisions: Float[Array, " contexts"]) -> Array:
        parts = [rows_of(moments, genes)]
        return jnp.concatenate(
            parts + ([correction.terms(genes, precisions)] if correction else []), -1
        )

    def advance(carry: tuple) -> tuple:
        first, now, founded, full = carry
        turns = first + jnp.arange(batch, dtype=jnp.int32)
        at = jnp.minimum(turns, tries - 1)
        near, drawn = rows_of(neighbours, rows_of(anchors, at)), rows_of(uniforms, at).T
        home, members, others = find_groups(now.labels, near, drawn[0])
        count = members.sum(1, dtype=jnp.int32)
        sets = jnp.einsum("bn,bncm->cbm", members.astype(random.dtype), rows_of(moments, near))
        proposal = _propose(prior, parameters, now, sets, home, others, log_gamma, drawn[2:])
        whole, old = rows_of(now.sizes, home) == count, now.local_labels[:, home]
        moves = jnp.where(
            whole & proposal.new, (proposal.local_labels != old).any(0), proposal.target != home
        )
        # A lone gene's moves between existing clusters are many, and `reassign` makes them cheaply.
        moves &= (turns < tries) & ((count > 1) | whole | proposal.new)

        one = jnp.argmax(moves).astype(jnp.int32)
        target, new, to, precisions = (part[..., one] for part in proposal)
        source, shares = old[:, one], members[one].astype(random.dtype)
        both = jnp.stack([now.precisions[row, source], precisions])
        taken, given = jnp.einsum(
            "n,sncm->scm", shares, jax.vmap(terms, (None, 0))(near[one], both)
        )
        crowded = moves[one] & (to >= now.precisions.shape[1]).any()
        accepted = moves[one] & ~crowded
        if correction:
            left = now.totals[row, source] - taken
            met = jnp.where((to == source)[:, None], left, now.totals[row, to])
            changed = jnp.stack([left, met + given, left + taken, met], 1)
            errors = correction.error(
                changed[..., :width], changed[..., width:], jnp.tile(both.T, 2)
            )
            accepted &= jnp.log(drawn[1, one]) < (errors[:, :2] - errors[:, 2:]).sum()

        def put(array: Array, place: tuple, value: Array) -> Array:
            return array.at[place].set(jnp.where(accepted, value, array[place]))

        def shift(array: Array, start: tuple, end: tuple, out: Array, into: Array) -> Array:
            return array.at[start].add(-out * accepted).at[end].add(into * accepted)

        places, vacated, opened = ((row, source), (row, to)), jnp.int32(whole[one]), jnp.int32(new)
        now = _Seating(
            put(now.labels, (near[one],), jnp.where(members[one], target, now.labels[near[one]])),
            shift(now.sizes, (home[one],), (target,), count[one], count[one]),
            put(now.local_labels, (row, target), to),
            shift(now.local_sizes, *places, vacated, opened),
            put(now.precisions, places[1], precisions),
            shift(now.totals, *places, taken, given),
        )
        founded += accepted & (vacated != opened) & (count[one] > 1)
        return first + jnp.where(moves[one], one + 1, batch), now, founded, full | crowded

    start = jnp.int32(0), _seating(parameters, moments, correction), jnp.int32(0), jnp.array(False)
    _, now, founded, full = jax.lax.while_loop(lambda carry: carry[0] < tries, advance, start)
    if parameters.nested:
        parameters = parameters._replace(global_labels=now.labels, local_labels=now.local_labels)
    else:
        parameters = parameters._replace(local_labels=now.labels[None])
    return Tried(parameters._replace(precisions=now.precisions), founded, full)


def _seating(parameters: Parameters, moments: Array, correction: Correction | None) -> _Seating:
    labels, precisions = parameters.gene_labels, parameters.precisions
    slots, totals = precisions.shape[1], local_moments(parameters, moments)
    if correction:
        terms = correction.terms(jnp.arange(len(moments)), look_up(precisions, labels).T)
        totals = jnp.concatenate([totals, add_up(terms.swapaxes(0, 1), labels, slots)], -1)
    sizes = parameters.local_sizes
    if parameters.nested:
        top = parameters.global_labels, parameters.global_sizes, parameters.local_labels
        return _Seating(*top, sizes, precisions, totals)
    own = jnp.arange(slots, dtype=jnp.int32)[None]
    return _Seating(labels[0], sizes[0], own, jnp.minimum(sizes, 1), precisions, totals)


def _propose(
    prior: Prior,
    parameters: Parameters,
    now: _Seating,
    sets: Moments,
    home: Int[Array, " tries"],
    others: Int[Array, "tries nearest"],
    log_gamma: Array,
    uniforms: Float[Array, "uniforms tries"],
) -> _Proposal:
    """Draw from each group's conditional. A local label past the last slot means no room."""
    (contexts, slots), hyper = now.precisions.shape, parameters.hyper
    count, old = sets[0, :, GENES].astype(jnp.int32), now.local_labels[:, home]
    whole, at_home = rows_of(now.sizes, home) == count, jnp.arange(slots)[:, None] == old[:, None]
    sharing = now.local_sizes[..., None] - (at_home & whole)
    emptied = whole & (look_up(now.local_sizes, old) == 1)
    current, local_uniforms = look_up(now.precisions, old), uniforms[3:].reshape(4, contexts, -1)
    own_precisions, own = propose_cluster(
        prior, spread(prior, sets), logit(local_uniforms[0]), current, emptied
    )
    logs = _log_joining(prior, now.totals[..., : sets.shape[-1]], now.precisions, sets, at_home)
    logs = jnp.where(sharing > 0, logs, -jnp.inf)

    # The local labels of a new global cluster, and the log of its total weight.
    concentration = hyper.local_concentration
    shared = jnp.where(parameters.nested, logs + jnp.log(sharing.astype(jnp.float32)), -jnp.inf)
    choice, fresh, totals = _pick_or_start(shared, own + jnp.log(concentration), local_uniforms[1:])
    spare = jnp.where((now.local_sizes > 0).all(1), slots, now.local_sizes.argmin(1))
    choice = jnp.where(fresh, jnp.where(emptied, old, spare[:, None]), choice).astype(jnp.int32)
    alone, free = totals.sum(0) + rows_of(log_gamma, count), choice[0]
    if parameters.nested:
        crowd = jnp.log((now.sizes > 0).sum() - whole + concentration)
        alone += jnp.log(hyper.global_concentration) - contexts * crowd
        free = jnp.where(whole, home, now.sizes.argmin().astype(jnp.int32))

    sizes = now.sizes[:, None] - count * (jnp.arange(len(now.sizes))[:, None] == home)
    seats = rows_of(log_gamma, sizes + count) - rows_of(log_gamma, sizes)
    joined = close(
        jnp.where(sizes > 0, seats + look_up(logs, now.local_labels).sum(0), -jnp.inf), others
    )
    (target,), (new,), _ = _pick_or_start(joined[None], alone[None], uniforms[:3, None])
    labels = jnp.where(new, choice, now.local_labels[:, target])
    precisions = jnp.where(new & fresh, own_precisions, look_up(now.precisions, labels))
    return _Proposal(jnp.where(new, free, target), new, labels, precisions)


def _log_joining(
    prior: Prior, clusters: Moments, precisions: PerSet, sets: Moments, at_home: Array
) -> Float[Array, "contexts slots tries"]:
    """The rise in `log_marginal` as each set joins the rest of each local cluster."""
    sign, tau = 1 - 2 * at_home.astype(sets.dtype), prior.centre_precision[..., None]
    precisions = (precisions / (1 + prior.noise * precisions))[..., None]
    held, pull = (x[..., SUMS] - x[..., WEIGHT, None] * prior.centre for x in (clusters, sets))
    squares = sets[..., SQUARES] - (prior.centre * (sets[..., SUMS] + pull)).sum(-1)

    def gained(weight: Array, length: Array) -> Array:
        certainty = tau + precisions * weight
        volume = prior.width[..., None] * jnp.log(certainty.astype(jnp.float32))
        return precisions**2 * length / certainty - volume

    weight, length = clusters[..., WEIGHT, None], (held**2).sum(-1, keepdims=True)
    cross = 2 * sign * jnp.einsum("cla,cba->clb", held, pull) + (pull**2).sum(-1)[:, None]
    change = gained(weight + sign * sets[:, None, :, WEIGHT], length + cross) - gained(
        weight, length
    )
    volume = (prior.width * sets[..., GENES])[:, None] * jnp.log(precisions)
    return (sign * change + volume - precisions * squares[:, None]) / 2


def _pick_or_start(
    logs: Float[Array, "rows slots tries"], alone: Float[Array, "rows tries"], uniforms: Array
) -> tuple[Array, Array, Array]:
    """Return a slot, whether the further option `alone` wins instead, and the log of the total."""
    top = jnp.maximum(logs.max(1), alone)
    table, own = jnp.exp((logs - top[:, None]).astype(jnp.float32)), jnp.exp(alone - top)
    slot, total = pick(table, jnp.ones(table.shape[:2]), uniforms[:2])
    # Rounding can land on a slot of weight 0.
    valid = jnp.take_along_axis(table, slot[:, None], 1, mode="clip")[:, 0] > 0
    return slot, (uniforms[2] * (total + own) < own) | ~valid, top + jnp.log(total + own)
