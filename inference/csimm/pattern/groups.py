"""Moves of many genes at once between modules, with μ and the local labels summed out.

Genes that are alike hold one another in place, so moves of single genes cannot found a module,
dissolve one, or pass an operon from one to another. The local labels must be drawn anew afterwards.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, logsumexp
from jaxtyping import Array, Float, Int

from omiczoo.inference.csimm.categorical import pick
from omiczoo.inference.csimm.neighbours import close, draw_anchors, find_groups, rows_of
from omiczoo.inference.csimm.pattern.local import Weights, log_local_choices
from omiczoo.inference.csimm.variates import Variates
from omiczoo.models.csimm.normal import LOG_TWO_PI
from omiczoo.models.csimm.pattern.density import (
    APART,
    PatternParameters,
    Patterns,
    Totals,
    correlation_of,
    gene_totals,
    log_gaps,
    module_totals,
)

_CANDIDATES = 8  # the second anchor of a split or merge is the nearest of up to this many
_ROUNDS = 5  # of two-component EM, to shape a split


def move_groups(
    random: Variates,
    patterns: Patterns,
    parameters: PatternParameters,
    weights: Weights,
    neighbours: Int[Array, "genes nearest"],
    tries: int,
    batch: int,
) -> tuple[PatternParameters, Int[Array, ""]]:
    """Block Metropolis–Hastings on the groups that `find_groups` picks, and how many moved.

    A group's slot is proposed from its conditional under a spherical prior on μ. Tries are scored
    in batches, as in `groups.move_groups`.
    """
    (genes, axes), slots = patterns.values.shape, len(parameters.local_labels)
    batch = min(batch, tries)
    prior = parameters.scales.global_concentration / (slots - 1)
    variance, each = _typical_variance(patterns, parameters, weights), _each(patterns, parameters)
    numbers, empty = jnp.arange(slots, dtype=jnp.int32), gammaln(prior) - LOG_TWO_PI / 2
    rounded, power, prior, variance, empty = _single((each, patterns.power, prior, variance, empty))
    anchors, uniforms = random.integers(genes, (tries,)), random.uniform((4, tries))

    def log_guide(count: Array, weight: Array, squares: Array) -> Array:
        size, gained = count + prior, 1 + variance * weight
        seats = (size - 0.5) * jnp.log(size) - size  # Stirling's log Γ
        fit = squares * variance / gained - axes * jnp.log(gained)
        return jnp.where(count > 0, seats + power / 2 * fit, empty)

    def advance(carry: tuple) -> tuple:
        first, labels, modules, moved = carry
        turns = first + jnp.arange(batch, dtype=jnp.int32)
        at = jnp.minimum(turns, tries - 1)
        near = rows_of(neighbours, rows_of(anchors, at))
        home, members, others = find_groups(labels, near, uniforms[3, at])
        count, weight = _single(members).sum(1), (members * rows_of(rounded.weight, near)).sum(1)
        pull = jnp.einsum("bn,bna->ba", _single(members), rows_of(rounded.pull, near))
        # Every other module gains the group, and its home loses it.
        sign, held = 1 - 2 * _single(numbers[:, None] == home), _single(modules)
        squares = (held.pull**2).sum(1)
        changed = log_guide(
            held.genes[:, None] + sign * count,
            held.weight[:, None] + sign * weight,
            squares[:, None] + 2 * sign * (held.pull @ pull.T) + (pull**2).sum(1),
        )
        logs = sign * (changed - log_guide(held.genes, held.weight, squares)[:, None])
        logs = close(logs, others).at[0].set(-jnp.inf)
        table = jnp.exp(logs - logs.max(0))
        (target,), _ = pick(table[None], jnp.ones((1, slots)), uniforms[:2, None, at])
        renamed = (rows_of(modules.genes, target) == 0) & (rows_of(modules.genes, home) == count)
        moves = (target != home) & ~renamed & (home > 0) & (count > 1) & (turns < tries)

        one = jnp.argmax(moves).astype(jnp.int32)
        pair, shares = jnp.stack([home[one], target[one]]), members[one].astype(random.dtype)
        before = jax.tree.map(lambda x: rows_of(x, pair), modules)
        group = jax.tree.map(lambda x: jnp.stack([-shares, shares]) @ rows_of(x, near[one]), each)
        after = before.plus(group)
        gain = _log_gain(patterns, parameters, weights, before, after)
        gain += logs[pair[0], one] - logs[pair[1], one]
        # Rounding can land on a closed slot, whose gain is infinite.
        accepted = moves[one] & (jnp.log(uniforms[2, at[one]]) < gain) & jnp.isfinite(gain)
        modules = jax.tree.map(lambda x, y: x.at[pair].add(accepted * y), modules, group)
        labels = labels.at[near[one]].set(
            jnp.where(accepted & members[one], pair[1], labels[near[one]])
        )
        return first + jnp.where(moves[one], one + 1, batch), labels, modules, moved + accepted

    start = jnp.int32(0), parameters.labels, module_totals(patterns, parameters), jnp.int32(0)
    _, labels, _, moved = jax.lax.while_loop(lambda carry: carry[0] < tries, advance, start)
    return parameters._replace(labels=labels), moved


def split_or_merge(
    random: Variates, patterns: Patterns, parameters: PatternParameters, weights: Weights
) -> tuple[PatternParameters, Int[Array, ""]]:
    """A split or merge after Jain and Neal (2004), for modules too large to be a neighbourhood.

    If two anchors share a module, EM from them gives each gene its odds of the second's side, and
    a random empty slot takes that side. Otherwise the second's module joins the first's.
    """
    labels, slots = parameters.labels, len(parameters.local_labels)
    variance, each = _typical_variance(patterns, parameters, weights), _each(patterns, parameters)
    drawn = random.integers(len(labels), (1 + _CANDIDATES,))
    anchors = draw_anchors(random, drawn, patterns.values[drawn])
    homes, forced = labels[anchors], jnp.arange(len(labels)) == anchors[:, None]
    split, members = homes[0] == homes[1], (labels == homes[:, None]).any(0)

    def sides(second: Array) -> Totals:
        return jax.tree.map(lambda x: (jnp.stack([1 - second, second]) * members) @ x, each)

    def log_odds(sides: Totals) -> Array:
        means = sides.pull / (1 / variance + sides.weight[:, None])
        fits = each.pull @ (means[1] - means[0]) - each.weight * jnp.diff((means**2).sum(1)) / 2
        logits = patterns.power * fits + jnp.log(sides.genes[1] / sides.genes[0])
        return jnp.where(forced[0], -jnp.inf, jnp.where(forced[1], jnp.inf, logits))

    logits = log_odds(jax.tree.map(lambda x: x[anchors], each))
    logits = jax.lax.fori_loop(0, _ROUNDS, lambda _, x: log_odds(sides(jax.nn.sigmoid(x))), logits)
    side = jnp.where(split, random.logistic(logits.shape) < logits, labels == homes[1]) & members
    log_proposal = -jnp.where(members, jax.nn.softplus(jnp.where(side, -logits, logits)), 0).sum()

    parted = sides(side.astype(random.dtype))
    joined = jax.tree.map(lambda x: jnp.stack([x.sum(0), 0 * x[0]]), parted)
    empty = jnp.ones(slots, bool).at[labels].set(False).at[0].set(False)
    gain = _log_gain(patterns, parameters, weights, joined, parted) - log_proposal
    gain += jnp.log((empty.sum() + ~split).astype(random.dtype))
    accepted = -random.exponential() < jnp.where(split, gain, -gain)
    accepted &= (homes > 0).all() & (anchors[0] != anchors[1])
    target = jnp.where(split, jnp.argmax(empty * random.uniform((slots,))), homes[0])
    labels = jnp.where(accepted & side, target.astype(labels.dtype), labels)
    return parameters._replace(labels=labels), accepted.astype(jnp.int32)


def _log_gain(
    patterns: Patterns,
    parameters: PatternParameters,
    weights: Weights,
    before: Totals,
    after: Totals,
) -> Float[Array, ""]:
    """The change in the log joint when two modules trade genes."""
    sets = jax.tree.map(lambda *parts: jnp.concatenate(parts), before, after)
    prior = parameters.scales.global_concentration / (len(parameters.local_labels) - 1)
    logs = logsumexp(log_local_choices(patterns, parameters, weights, sets), 1).sum(1)
    logs += gammaln(sets.genes + prior) + log_gaps(patterns, sets.genes, sets.gaps)
    return (logs[2:] - logs[:2]).sum()


def _typical_variance(patterns: Patterns, parameters: PatternParameters, weights: Weights) -> Array:
    """The prior mean square of an element of μ."""
    scales = parameters.scales
    squares = (parameters.local_means**2 + scales.tolerance).at[APART].set(scales.variance)
    return (weights @ patterns.contexts.T * squares).sum(0).mean()


def _each(patterns: Patterns, parameters: PatternParameters) -> Totals:
    correlations = correlation_of(patterns, parameters.labels, parameters.grades)
    return gene_totals(parameters.values, patterns.gaps, correlations)


def _single(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.astype(jnp.float32), tree)
