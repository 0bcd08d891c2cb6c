"""Split and merge moves for local clusters, after Jain and Neal (2004, 2007).

Two anchors are drawn without regard to the clusters that the move changes. If they share a
cluster it is split between them, and otherwise their clusters merge. Local means are integrated
out, and left to be drawn anew.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Int

from omiczoo.inference.csimm.neighbours import draw_anchors
from omiczoo.inference.csimm.value.moments import (
    ITEMS,
    Moments,
    Prior,
    average,
    coefficients,
    likely_variance,
    propose_cluster,
    spread,
    with_items,
)
from omiczoo.inference.csimm.value.replicates import Correction
from omiczoo.inference.csimm.value.slots import add_up, first_spare, look_up
from omiczoo.inference.csimm.variates import Variates
from omiczoo.models.csimm.value.density import Parameters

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
    correction: Correction | None,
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
    anchors = draw_anchors(random, drawn.reshape(contexts, pairs, -1), places)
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
    if correction:
        everyone = jnp.arange(genes)
        terms = sum(
            add_up(
                correction.terms(everyone, look_up(precisions, own).T).swapaxes(0, 1),
                own,
                3 * pairs,
            )
            for own in (
                halves[:, parameters.global_labels],
                pair[:, parameters.global_labels] + 2 * pairs,
            )
        )
        weights += correction.error(sets, jnp.asarray(terms), precisions)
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
