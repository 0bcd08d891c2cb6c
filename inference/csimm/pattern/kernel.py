"""One sweep of the sampler for `cluster_by="pattern"`: a partially collapsed Gibbs sampler.

In the order that van Dyk and Park (2008) require, whatever a move integrates out is drawn anew
before another conditions on it:

1. genes' modules and correlations, with μ integrated out;
2. groups of genes, with the local labels summed out too, and then those labels;
3. τ², ω², α and a, by random-walk Metropolis;
4. local labels with ν integrated out, and then ν and the local weights;
5. μ, and the missing values given it.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from omiczoo.inference.csimm.categorical import GROUP
from omiczoo.inference.csimm.metropolis import walk
from omiczoo.inference.csimm.neighbours import BATCH
from omiczoo.inference.csimm.pattern import genes, groups, local
from omiczoo.inference.csimm.variates import Variates, with_variates
from omiczoo.inference.mcmc import Clock, Sampler
from omiczoo.models.csimm.pattern.density import (
    PatternParameters,
    Patterns,
    Scales,
    Totals,
    correlation_of,
    in_use,
    log_density,
    log_scales,
    module_posterior,
    module_prior,
    module_totals,
)

LOCAL_SLOTS = 12
_SLOTS_PER_BLOCK = 8  # the more modules, the smaller a block of genes must be to be accepted
_CROWDING = (0.8, 0.25, 0.6, 0.4)  # the share of the slots that each chain starts with, in turn
_WALK_STEPS = 3
_GAP_PERIOD = 4  # sweeps between draws of the missing values, which are dear and matter little


class Problem(NamedTuple):
    patterns: Patterns
    neighbours: Int[Array, "genes nearest"]  # each gene itself, and then those most like it


class State(NamedTuple):
    parameters: PatternParameters
    local_weights: Float[Array, "local_slots contexts"]
    key: Array  # the bits from which a kept draw gets its μ, which no sweep needs
    jumps: Int[Array, "2"]  # accepted so far: moves of groups, and splits or merges


class Draw(NamedTuple):
    labels: Int[Array, " genes"]
    grades: Int[Array, " genes"]
    local_labels: Int[Array, "slots contexts"]
    means: Float[Array, "slots axes"]
    scales: Scales
    log_joint: Float[Array, ""]
    jumps: Int[Array, "2"]


def module_slots(genes: int) -> int:
    return GROUP * math.ceil(2.75 * math.sqrt(genes) / GROUP)


@dataclass(frozen=True)
class PatternSampler(Sampler):
    batch: int = BATCH  # groups that are scored at once, which changes no result

    def init(self, key: Array, data: Problem, chain: int) -> State:
        """Gather the genes around random genes, each chain around a different number."""
        generator = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        values, contexts = np.asarray(data.patterns.values), data.patterns.contexts.shape[1]
        (genes, axes), dtype = values.shape, values.dtype
        slots, local_slots = module_slots(genes), LOCAL_SLOTS if contexts > 1 else 1
        heads = generator.permutation(values)[
            : math.ceil(_CROWDING[chain % len(_CROWDING)] * slots)
        ]
        labels = np.where(data.patterns.flat, 0, 1 + (values @ heads.T).argmax(1))
        parameters = [
            labels.astype(np.int32),
            np.full(genes, len(data.patterns.correlations) - 1, np.int32),
            np.zeros((slots, contexts), np.int32),
            np.zeros((local_slots, axes), dtype),
            Scales(*np.array([1, 0.1, len(heads) / 4, 1], dtype)),
            values,
        ]
        weights = np.full((local_slots, contexts), 1 / local_slots, dtype)
        return State._make(
            [
                PatternParameters._make(parameters),
                weights,
                np.zeros(2, np.uint32),
                np.zeros(2, np.int32),
            ]
        )

    def step(self, key: Array, data: Problem, state: State, clock: Clock) -> State:
        dtype = data.patterns.values.dtype
        state = state._replace(key=~jax.random.key_data(key)[:2])
        return with_variates(
            key, dtype, lambda random: self._sweep(random, data, state, clock.sweep)
        )

    def observe(self, data: Problem, state: State) -> Draw:
        parameters, key = state.parameters, jax.random.wrap_key_data(state.key, impl="threefry2x32")
        draw = partial(draw_means, patterns=data.patterns, parameters=parameters)
        return Draw(
            parameters.labels,
            parameters.grades.astype(jnp.int8),
            parameters.local_labels.astype(jnp.int8),
            with_variates(key, parameters.values.dtype, draw).astype(jnp.float32),
            parameters.scales,
            log_density(data.patterns, parameters),
            state.jumps,
        )

    def _sweep(self, random: Variates, problem: Problem, state: State, sweep: Array) -> State:
        patterns, weights = problem.patterns, state.local_weights
        blocks, tries = (
            len(state.parameters.local_labels) // _SLOTS_PER_BLOCK,
            math.ceil(len(patterns.values) / 2),
        )
        parameters = genes.move_genes(random, patterns, state.parameters, blocks)
        parameters, moved = groups.move_groups(
            random, patterns, parameters, weights, problem.neighbours, tries, self.batch
        )
        parameters, parted = groups.split_or_merge(random, patterns, parameters, weights)
        modules = module_totals(patterns, parameters)
        if parameters.nested:
            parameters = local.draw_local_labels(random, patterns, parameters, weights, modules)
        parameters = draw_scales(random, patterns, parameters, modules)
        if parameters.nested:
            parameters, weights = local.draw_local_clusters(random, patterns, parameters, modules)
        if len(patterns.gap_genes):
            fill = partial(fill_gaps, random, patterns, parameters)
            parameters = jax.lax.cond(sweep % _GAP_PERIOD == 0, fill, lambda: parameters)
        return State(parameters, weights, state.key, state.jumps + jnp.stack([moved, parted]))


def draw_scales(
    random: Variates, patterns: Patterns, parameters: PatternParameters, modules: Totals
) -> PatternParameters:
    def log_target(scales: Array) -> Array:
        return log_scales(patterns, parameters._replace(scales=Scales(*scales)), modules)

    count = 1 + in_use(modules).sum(dtype=random.dtype)
    axes, contexts = patterns.contexts.shape
    cells = count * axes * patterns.power / 8
    degrees = jnp.stack([cells, cells / 4, count, jnp.full_like(count, contexts)])
    start = jnp.stack(parameters.scales)
    scales = walk(random, log_target, start, 1.5 / jnp.sqrt(degrees), _WALK_STEPS)
    return parameters._replace(scales=Scales(*scales))


def draw_means(
    random: Variates, patterns: Patterns, parameters: PatternParameters
) -> Float[Array, "slots axes"]:
    modules, prior = module_totals(patterns, parameters), module_prior(patterns, parameters)
    means, left = module_posterior(patterns, modules, prior)
    return means + random.normal(means.shape) * jnp.sqrt(left / patterns.power)


def fill_gaps(
    random: Variates, patterns: Patterns, parameters: PatternParameters
) -> PatternParameters:
    """Along each of its gaps, a gene is N(ρ μ, (1 − ρ²) / κ)."""
    genes, directions = patterns.gap_genes, patterns.gap_directions
    labels, means = parameters.labels[genes], draw_means(random, patterns, parameters)
    correlations = correlation_of(patterns, labels, parameters.grades[genes])
    places = correlations * (directions * means[labels]).sum(1)
    places += random.normal(places.shape) * jnp.sqrt((1 - correlations**2) / patterns.power)
    return parameters._replace(values=patterns.values.at[genes].add(places[:, None] * directions))
