"""Moves of single genes between modules, with the modules' means and weights integrated out."""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array

from omiczoo.inference.csimm.categorical import pick
from omiczoo.inference.csimm.variates import Variates
from omiczoo.models.csimm.pattern.density import (
    PatternParameters,
    Patterns,
    Totals,
    correlation_of,
    gene_totals,
    log_gaps,
    log_genes,
    log_modules,
    module_posterior,
    module_prior,
    module_totals,
    pseudocounts,
)


def move_genes(
    random: Variates, patterns: Patterns, parameters: PatternParameters, blocks: int
) -> PatternParameters:
    """Collapsed Gibbs sampling (Neal 2000, algorithm 3) of each gene's module and ρ, in blocks.

    Given the genes outside a block, module k has n genes and μ ~ N(m, v I). Each gene of the block
    is proposed independently in proportion to

        (n + α/K) N(u; ρ m, (1 − ρ² + ρ² v) I)^κ.

    That is exact but for genes of the block that meet in a module, and for the differences of v
    between contexts. One Metropolis–Hastings step for the whole block puts both right.
    """
    (genes, axes), slots = patterns.values.shape, len(parameters.local_labels)
    size, power = math.ceil(genes / blocks), patterns.power
    order = jnp.resize(jnp.argsort(random.uniform((genes,)).astype(jnp.float32)), (blocks, size))
    centres, gaps = module_prior(patterns, parameters), patterns.gaps
    prior, numbers = pseudocounts(slots, parameters.scales.global_concentration), jnp.arange(slots)
    options = (patterns.correlations[:, None] * (numbers > 0))[..., None]  # grades × slots × 1

    def log_sets(modules: Totals) -> Array:
        fits = log_modules(patterns, modules, centres).sum(1) + gammaln(modules.genes + prior)
        return fits + (numbers > 0) * log_gaps(patterns, modules.genes, modules.gaps)

    def block(carry: tuple, inputs: tuple) -> tuple[tuple, None]:
        (labels, grades, modules, before), (chosen, uniforms) = carry, inputs
        values, column = parameters.values[chosen], jnp.arange(size)
        squares = (values**2).sum(1)

        def part(labels: Array, grades: Array) -> Totals:
            each = gene_totals(values, gaps[chosen], correlation_of(patterns, labels, grades))
            return jax.tree.map(lambda x: jax.ops.segment_sum(x, labels, slots), each)

        old = labels[chosen], grades[chosen]
        rest = modules.plus(part(*old), -1)
        means, left = module_posterior(patterns, rest, centres)
        noise = 1 - options**2 + options**2 * left.mean(1, keepdims=True)
        fixed = options**2 * (means**2).sum(1)[:, None] / noise + axes * jnp.log(noise)
        fixed = jnp.log(rest.genes + prior)[:, None] - power * fixed / 2
        logs = fixed + power / noise * (options * (means @ values.T) - squares / 2)
        logs -= (1 - power) / 2 * jnp.log1p(-(options**2)) * gaps[chosen]
        if len(patterns.gap_genes):
            sizes, lacking = rest.genes[:, None], rest.gaps[:, None]
            joined = log_gaps(patterns, sizes + 1, lacking + gaps[chosen])
            logs += (options > 0) * (joined - log_gaps(patterns, sizes, lacking))
        logs = jnp.where(patterns.flat[chosen] & (options > 0), -jnp.inf, logs.astype(jnp.float32))
        table = jnp.exp(logs - logs.max((0, 1))).sum(0)
        (slot,), _ = pick(table[None], jnp.ones((1, slots)), uniforms[:2, None])
        new = slot, jnp.argmax(logs[:, slot, column] - jnp.log(-jnp.log(uniforms[3:])), 0)

        def surplus(labels: Array, grades: Array) -> Array:
            correlations = correlation_of(patterns, labels, grades)
            own = log_genes(patterns, squares, gaps[chosen], correlations)
            return own - logs[grades, labels, column]

        proposed = rest.plus(part(*new))
        after = log_sets(proposed)
        gain = (after - before).sum() + (surplus(*new) - surplus(*old)).sum()
        # Rounding can land on a choice of weight 0, whose gain is infinite.
        accepted = (jnp.log(uniforms[2, 0]) < gain) & jnp.isfinite(gain)
        kept = jax.tree.map(
            lambda a, b: jnp.where(accepted, a, b).astype(b.dtype),
            (*new, proposed, after),
            (*old, modules, before),
        )
        return (labels.at[chosen].set(kept[0]), grades.at[chosen].set(kept[1]), *kept[2:]), None

    modules = module_totals(patterns, parameters)
    start = parameters.labels, parameters.grades, modules, log_sets(modules)
    uniforms = random.uniform((blocks, 3 + len(patterns.correlations), size))
    labels, grades, *_ = jax.lax.scan(block, start, (order, uniforms))[0]
    return parameters._replace(labels=labels, grades=grades)
