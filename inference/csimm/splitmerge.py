"""Split and merge moves for local and global clusters, after Jain and Neal (2004, 2007).

Two anchors are drawn without regard to the clusters that the move changes. If they share a
cluster it is split between them, and otherwise their clusters merge. Local means are integrated
out, and left to be drawn anew.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, logsumexp
from jaxtyping import Array, Bool, Float, Int

from omiczoo.inference.csimm.moments import (
    GENES,
    ITEMS,
    Moments,
    Prior,
    as_items,
    average,
    coefficients,
    likely_variance,
    log_marginal,
    propose_cluster,
    spread,
    with_items,
)
from omiczoo.inference.csimm.replicates import Correction
from omiczoo.inference.csimm.slots import add_up, first_spare, look_up
from omiczoo.inference.csimm.variates import Variates
from omiczoo.models.csimm.density import Parameters

_CANDIDATES = 16  # the second anchor is the nearest of up to this many
_ROUNDS = 4  # of two-component EM, to shape a split


class Tried(NamedTuple):
    parameters: Parameters
    accepted: Int[Array, ""]
    full: Bool[Array, ""]


def split_or_merge_local(
    random: Variates,
    prior: Prior,
    parameters: Parameters,
    items: Moments,
    correct: Correction | None,
) -> Tried:
    """Try many splits and merges in each context at once, on clusters that do not overlap.

    A pair of anchors takes part only if no earlier pair has an anchor in its clusters. No
    outcome can change which pairs those are, so each is accepted or refused by itself.
    """
    labels, (contexts, slots) = parameters.local_labels, parameters.precisions.shape
    pairs, genes = slots // 3, len(parameters.global_labels)
    # Anchors drawn by gene favour large clusters, so half are drawn by cluster.
    shape = contexts, pairs * (1 + _CANDIDATES)
    by_gene = parameters.global_labels[random.integers(genes, shape)]
    by_cluster = random.integers(first_spare(items[0, :, ITEMS] > 0), shape)
    use_cluster = (random.uniform(shape) < 0.5) & (look_up(items[..., ITEMS], by_cluster) > 0)
    drawn = jnp.where(use_cluster, by_cluster, by_gene)
    places = average(look_up(items, drawn)).reshape(contexts, pairs, 1 + _CANDIDATES, -1)
    anchors = _anchors(random, drawn.reshape(contexts, pairs, -1), places)
    homes = jnp.stack([look_up(labels, anchor) for anchor in anchors])
    split = homes[0] == homes[1]

    row, number = jnp.arange(contexts)[:, None], jnp.arange(pairs, dtype=jnp.int32)
    nobody = jnp.full((contexts, slots), pairs, jnp.int32)
    owner = nobody.at[row, homes].min(jnp.where(anchors[0] != anchors[1], number, pairs))
    active = (owner[row, homes] == number).all(0)
    owner = nobody.at[row, homes].min(jnp.where(active, number, pairs))
    pair = jnp.where(items[..., ITEMS] > 0, look_up(owner, labels), pairs)

    whole = add_up(items, pair, pairs)
    seeds = [look_up(items, anchor) for anchor in anchors]
    index = jnp.arange(labels.shape[1])
    forced = [look_up(anchor, pair) == index for anchor in anchors]

    def odds(first: Moments, second: Moments) -> Array:
        linear = _log_odds(prior, first, second)
        return _force((look_up(linear, pair) * items).sum(-1), *forced)

    def refine(_: int, sides: tuple[Moments, Moments]) -> tuple[Moments, Moments]:
        second = add_up(items * jax.nn.sigmoid(odds(*sides))[..., None], pair, pairs)
        return whole - second, second

    logits = odds(*jax.lax.fori_loop(0, _ROUNDS - 1, refine, tuple(seeds)))
    sampled = random.logistic(labels.shape) < logits
    side = jnp.where(look_up(split, pair), sampled, labels == look_up(homes[1], pair))
    log_proposal = add_up(-jax.nn.softplus(jnp.where(side, -logits, logits)), pair, pairs)

    # The sets are the first side, the second side and the two together.
    halves = jnp.where(pair < pairs, pair + side * pairs, 3 * pairs)
    sets = jnp.concatenate([add_up(items, halves, 2 * pairs), whole], 1)
    precisions, weights = propose_cluster(
        prior,
        spread(prior, sets),
        random.logistic(sets.shape[:2]),
        look_up(parameters.precisions, jnp.concatenate([*homes, homes[0]], 1)),
        keep=jnp.concatenate([~split, ~split, split], 1),
    )
    if correct:
        memberships = jnp.stack([halves, pair + 2 * pairs])
        weights += correct(memberships[..., parameters.global_labels], precisions)
    first, second, both = jnp.split(weights + gammaln(sets[..., ITEMS]), 3, 1)
    gain = jnp.log(parameters.hyper.local_concentration) + first + second - both - log_proposal
    accepted = active & (-random.exponential(split.shape) < jnp.where(split, gain, -gain))

    births = jnp.cumsum(accepted & split, -1, dtype=jnp.int32)
    spare = first_spare(parameters.local_sizes > 0)[:, None] + births - 1
    accepted &= ~split | (spare < slots)
    moves = (pair < pairs) & look_up(accepted, pair) & side
    first, second, both = jnp.split(precisions, 3, 1)
    targets = jnp.where(accepted, homes[0], slots), jnp.where(accepted & split, spare, slots)
    values = jnp.stack([jnp.where(split, first, both), second])
    parameters = parameters._replace(
        local_labels=jnp.where(moves, look_up(jnp.where(split, spare, homes[0]), pair), labels),
        precisions=parameters.precisions.at[row, jnp.stack(targets)].set(values, mode="drop"),
    )
    return Tried(parameters, accepted.sum(dtype=jnp.int32), (spare >= slots).any())


def split_or_merge_global(
    random: Variates,
    prior: Prior,
    parameters: Parameters,
    genes: Float[Array, "genes contexts moments"],
    items: Moments,
    correct: Correction | None,
) -> Tried:
    """Try one split or merge of global clusters, with new local labels in every context.

    Each part joins a local cluster or starts one, so that a pattern which differs in several
    contexts can appear in one step.
    """
    labels, (contexts, slots) = parameters.global_labels, parameters.precisions.shape
    drawn = random.integers(len(genes), (1 + _CANDIDATES,))
    anchors = _anchors(random, drawn, average(genes[drawn]).reshape(len(drawn), -1))
    homes = labels[anchors]
    split, members = homes[0] == homes[1], (labels == homes[:, None]).any(0)
    forced = jnp.arange(len(genes)) == anchors[:, None]
    flat = genes.reshape(len(genes), -1)

    def sums(second: Array) -> Moments:
        shares = jnp.stack([1 - second, second]) * members
        return (shares @ flat).reshape(2, contexts, -1).swapaxes(0, 1)

    def odds(sides: Moments) -> Array:
        linear = _log_odds(prior, sides[:, :1], sides[:, 1:]).at[1:, :, ITEMS].set(0)
        return _force(flat @ linear.ravel(), *forced)

    def refine(_: int, sides: Moments) -> Moments:
        return sums(jax.nn.sigmoid(odds(sides)))

    logits = odds(jax.lax.fori_loop(0, _ROUNDS, refine, genes[anchors].swapaxes(0, 1)))
    side = jnp.where(split, random.logistic(logits.shape) < logits, labels == homes[1]) & members
    log_proposal = -jnp.where(members, jax.nn.softplus(jnp.where(side, -logits, logits)), 0).sum()

    # The sets are the two sides together, the first side and the second side.
    sides = sums(side.astype(random.dtype))
    sets = as_items(jnp.concatenate([sides.sum(1, keepdims=True), sides], 1))
    others = (jnp.arange(items.shape[1]) != homes[:, None]).all(0)
    rest = add_up(items, jnp.where(others, parameters.local_labels, slots), slots)
    spare = first_spare(parameters.local_sizes > 0)
    exists = jnp.stack([split, ~split, ~split])
    seats, precisions, weights = _seat(
        random, prior, parameters, rest, sets, homes[jnp.array([0, 0, 1])], exists, spare
    )
    weights = weights.sum(1) + gammaln(sets[0, :, GENES])
    hyper = parameters.hyper
    crowd = jnp.log(rest[0, :, ITEMS].sum() + 1 + hyper.local_concentration)
    gain = jnp.log(hyper.global_concentration) + weights[1] + weights[2] - weights[0]
    gain -= contexts * crowd + log_proposal

    new_slot = first_spare(items[0, :, ITEMS] > 0)
    local_labels = parameters.local_labels.at[:, homes[0]].set(jnp.where(split, seats[1], seats[0]))
    proposed = parameters._replace(
        global_labels=jnp.where(side, jnp.where(split, new_slot, homes[0]), labels),
        local_labels=local_labels.at[:, new_slot].set(seats[2], mode="drop"),
        precisions=jnp.where(split, precisions[2], precisions[0]),
    )
    odds_for = jnp.where(split, gain, -gain)
    if correct:
        memberships = jnp.stack([parameters.gene_labels, proposed.gene_labels + slots])
        errors = correct(memberships, jnp.hstack([parameters.precisions, proposed.precisions]))
        odds_for += (errors[:, slots:] - errors[:, :slots]).sum()
    full = (spare + 2 > slots).any()
    accepted = (-random.exponential() < odds_for) & (anchors[0] != anchors[1]) & ~full
    parameters = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), proposed, parameters)
    return Tried(parameters, accepted.astype(jnp.int32), full)


def _seat(
    random: Variates,
    prior: Prior,
    parameters: Parameters,
    rest: Moments,
    sets: Float[Array, "contexts 3 moments"],
    homes: Int[Array, "3"],
    exists: Bool[Array, "3"],
    spare: Int[Array, " contexts"],
) -> tuple[Int[Array, "3 contexts"], Float[Array, "3 contexts slots"], Float[Array, "3 contexts"]]:
    """Give local labels to the merged set among the `rest`, and then to the two sides in turn.

    A set that `exists` keeps the labels of its home. Returns the labels, the precisions with any
    new cluster's put in, and the log of each conditional's normalising constant.
    """
    contexts, slots = parameters.precisions.shape
    row = jnp.arange(contexts)

    def seat(carry: tuple[Moments, Array], turn: tuple[Array, ...]) -> tuple[tuple, tuple]:
        rest, precisions = carry
        moments, current, exists, stays, new_slot, logistic, gumbel = turn
        sizes = rest[..., ITEMS]
        own_precision, own = propose_cluster(
            prior,
            spread(prior, moments[:, None]),
            logistic[:, None],
            precisions[row, current][:, None],
            keep=(exists & (sizes[row, current] == 0))[:, None],
        )
        joined = log_marginal(
            prior, spread(prior, jnp.stack([rest + moments[:, None], rest])), precisions
        )
        joined = jnp.where(sizes > 0, jnp.log(sizes) + joined[0] - joined[1], -jnp.inf)
        logs = jnp.concatenate([joined, own + jnp.log(parameters.hyper.local_concentration)], 1)
        choice = jnp.argmax(logs + gumbel, 1).astype(jnp.int32)
        label = jnp.where(exists, current, jnp.where(choice == slots, new_slot, choice))
        precisions = precisions.at[row, new_slot].set(own_precision[:, 0], mode="drop")
        rest = rest.at[row, label].add(moments * stays, mode="drop")
        return (rest, precisions), (label, precisions, logsumexp(logs, 1))

    turns = (
        sets.swapaxes(0, 1),
        parameters.local_labels[:, homes].T,
        exists,
        jnp.array([False, True, True]),
        jnp.stack([spare, spare, spare + 1]),
        random.logistic((3, contexts)),
        -jnp.log(random.exponential((3, contexts, slots + 1))),
    )
    return jax.lax.scan(seat, (rest, parameters.precisions), turns)[1]


def _anchors(
    random: Variates, drawn: Int[Array, "... drawn"], places: Float[Array, "... drawn coordinates"]
) -> Int[Array, "2 ..."]:
    """Pair the first of those drawn with the nearest of a random number of the others."""
    distances = ((places[..., 1:, :] - places[..., :1, :]) ** 2).sum(-1)
    looked_at = jnp.arange(1, _CANDIDATES + 1) < (_CANDIDATES + 1) ** random.uniform(
        (*drawn.shape[:-1], 1)
    )
    distances = jnp.where(looked_at & (drawn[..., 1:] != drawn[..., :1]), distances, jnp.inf)
    nearest = jnp.take_along_axis(drawn[..., 1:], distances.argmin(-1, keepdims=True), -1)
    return jnp.stack([drawn[..., 0], nearest[..., 0]])


def _log_odds(prior: Prior, first: Moments, second: Moments) -> Moments:
    """The vector whose product with an item's moments is its log-odds of the second side."""
    sides = jnp.stack([first, second])
    linear = coefficients(
        prior, average(sides), 1 / likely_variance(prior, spread(prior, sides))[0]
    )
    linear = with_items(linear, jnp.log(jnp.maximum(sides[..., ITEMS], 1)))
    return linear[1] - linear[0]


def _force(logits: Array, first: Array, second: Array) -> Array:
    """Keep the anchors on their own sides."""
    return jnp.where(first, -jnp.inf, jnp.where(second, jnp.inf, logits))
