"""Updates of the modules' local clusters, in every context at once.

With μ integrated out, a module that shares a local cluster is one observation of its ν, with
precision p = κW / (1 + ω²W) and precision-weighted value b = κS / (1 + ω²W).
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from omiczoo.inference.csimm.categorical import accumulate, invert
from omiczoo.inference.csimm.variates import Variates
from omiczoo.models.csimm.pattern.density import (
    APART,
    BASELINE,
    PatternParameters,
    Patterns,
    Totals,
    in_use,
    local_sizes,
    log_spherical,
    pseudocounts,
)

Weights = Float[Array, "local_slots contexts"]


def log_local_choices(
    patterns: Patterns, parameters: PatternParameters, weights: Weights, sets: Totals
) -> Float[Array, "sets local_slots contexts"]:
    """The log of weight × likelihood, for each local slot that each set could take."""
    precisions, values, bases = _observations(patterns, parameters, sets)
    means = parameters.local_means
    if len(values) < len(means):
        fits = (values[:, None] * means) @ patterns.contexts
    else:  # the same as one large product, which is faster for many sets
        fits = jnp.tensordot(values, means.T[..., None] * patterns.contexts[:, None], 1)
    fits -= precisions[:, None, None] * (means**2 @ patterns.contexts) / 2
    return jnp.log(weights) + bases + fits


def draw_local_labels(
    random: Variates,
    patterns: Patterns,
    parameters: PatternParameters,
    weights: Weights,
    modules: Totals,
) -> PatternParameters:
    """Draw every slot's local labels, given the local clusters' means and weights."""
    logs = log_local_choices(patterns, parameters, weights, modules)
    labels = _choose(logs, random.uniform(parameters.local_labels.shape))
    return parameters._replace(local_labels=labels)


def draw_local_clusters(
    random: Variates, patterns: Patterns, parameters: PatternParameters, modules: Totals
) -> tuple[PatternParameters, Weights]:
    """Collapsed Gibbs sampling of each module's local labels, and then the means and weights.

    A local cluster whose n modules sum to P and B has ν ~ N(B / (1 + P), I / (1 + P)), a weight
    from Gamma(n + a/L), and the log marginal likelihood (|B|² / (1 + P) − d log(1 + P)) / 2.
    """
    contexts, used = patterns.contexts, in_use(modules)
    precisions, values, bases = _observations(patterns, parameters, modules)
    numbers = jnp.arange(len(parameters.local_means))[:, None]
    prior = pseudocounts(len(numbers), parameters.scales.local_concentration, 2)[:, None]
    context, uniforms = contexts.argmax(1), random.uniform(parameters.local_labels.shape)
    queue = jnp.argsort(~used)

    def relabel(turn: Array, carry: tuple) -> tuple:
        labels, *sums = carry
        module = queue[turn]
        precision, value = precisions[module], values[module]

        def shifted(sums: list[Array], label: Array, sign: int) -> list[Array]:
            parts = (
                label == numbers,
                precision * (label == numbers),
                value * (label[context] == numbers),
            )
            return [total + sign * part for total, part in zip(sums, parts, strict=True)]

        sizes, total, pull = sums = shifted(sums, labels[module], -1)
        both = 1 + jnp.stack([total + precision, total])
        marginals = jnp.stack([pull + value, pull]) ** 2 @ contexts / both - contexts.sum(
            0
        ) * jnp.log(both)
        fits = bases[module] + (numbers > BASELINE) * (marginals[0] - marginals[1]) / 2
        label = _choose(jnp.log(sizes + prior) + fits, uniforms[module])
        return labels.at[module].set(label), *shifted(sums, label, 1)

    members = (parameters.local_labels == numbers[..., None]) & used[:, None]
    pull = jnp.zeros_like(parameters.local_means)
    pull = pull.at[parameters.local_labels[:, context], jnp.arange(len(context))].add(values)
    start = local_sizes(parameters, used), (members * precisions[:, None]).sum(1), pull
    labels, sizes, total, pull = jax.lax.fori_loop(
        jnp.int32(0), used.sum(dtype=jnp.int32), relabel, (parameters.local_labels, *start)
    )

    certainty = 1 + total[:, context]
    means = (
        (numbers > BASELINE) * (pull + random.normal(pull.shape) * jnp.sqrt(certainty)) / certainty
    )
    weights = random.gamma(sizes + prior)
    weights /= weights.sum(0)
    unused = invert(accumulate(weights), random.uniform(labels.shape))
    labels = jnp.where(used[:, None], labels, unused)
    return parameters._replace(local_labels=labels, local_means=means), weights


def _observations(
    patterns: Patterns, parameters: PatternParameters, sets: Totals
) -> tuple[Array, Array, Float[Array, "sets local_slots contexts"]]:
    """Each set's p and b, and its log-likelihood in each local slot if ν were 0."""
    scales, contexts = parameters.scales, patterns.contexts
    share = patterns.power / (1 + scales.tolerance * sets.weight)
    apart, shared = (
        log_spherical(sets.weight[:, None], sets.pull**2 @ contexts, variance, contexts.sum(0))
        for variance in (scales.variance, scales.tolerance)
    )
    is_shared = jnp.arange(len(parameters.local_means))[:, None] > APART
    bases = patterns.power * jnp.where(is_shared, shared[:, None], apart[:, None])
    return share * sets.weight, share[:, None] * sets.pull, bases


def _choose(logs: Float[Array, "... options items"], uniforms: Array) -> Int[Array, "... items"]:
    table = jnp.exp((logs - logs.max(-2, keepdims=True)).astype(jnp.float32))
    return invert(accumulate(table), uniforms)
