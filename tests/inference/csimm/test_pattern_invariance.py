"""The pattern sampler leaves its posterior invariant: exact enumeration, and Geweke's (2004) test.

The real sweep is compiled once, with a switch on each of its moves.
"""

from contextlib import ExitStack
from functools import cache
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import rankdata

from omiczoo.inference.csimm.pattern import genes as pattern_genes
from omiczoo.inference.csimm.pattern import groups as pattern_groups
from omiczoo.inference.csimm.pattern import kernel as pattern_kernel
from omiczoo.inference.mcmc import Clock
from omiczoo.inference.trees import stack, take, to_host
from omiczoo.models.csimm.pattern import simulate
from omiczoo.models.csimm.pattern.density import log_density
from tests.models.csimm import pattern_oracle as oracle
from tests.models.csimm.pattern_oracle import GENES, LOCAL_SLOTS, SLOTS

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]

CHAINS = 2000
LIMIT = 4.5  # standard errors
LABEL_MOVES = {
    "move_genes": pattern_genes,
    "move_groups": pattern_groups,
    "split_or_merge": pattern_groups,
}
MOVES = LABEL_MOVES | {"draw_scales": pattern_kernel}


def switched(name, on, error):
    """A planted bug: the moves of labels see α times `error`."""
    move = getattr(MOVES[name], name)

    def call(random, patterns, before, *rest):
        scales = before.scales
        if name in LABEL_MOVES:
            scales = scales._replace(global_concentration=scales.global_concentration * error)
        result = move(random, patterns, before._replace(scales=scales), *rest)
        after, *others = [result] if hasattr(result, "labels") else result
        after = after._replace(scales=before.scales) if name in LABEL_MOVES else after
        after = jax.tree.map(lambda new, old: jnp.where(on[name], new, old), after, before)
        return (after, *others) if others else after

    return mock.patch.object(MOVES[name], name, call)


@jax.jit
def sweeps(chains, count, on, error):
    def run(chain):
        key, patterns, state = chain
        problem = pattern_kernel.Problem(patterns, jnp.asarray(oracle.NEIGHBOURS))

        def step(sweep, state):
            with ExitStack() as patches:
                for name in MOVES:
                    patches.enter_context(switched(name, on, error))
                sampler = pattern_kernel.PatternSampler()
                return sampler.step(jax.random.fold_in(key, sweep), problem, state, Clock(sweep, 0))

        return jax.lax.fori_loop(0, count, step, state)

    return jax.lax.map(run, chains)


def advance(patterns, states, moves, count, seed, error=1.0):
    keys = jax.random.split(jax.random.key(seed), CHAINS)
    return to_host(sweeps((keys, patterns, states), count, {x: x in moves for x in MOVES}, error))


def from_prior(generator):
    """A state, with the local weights drawn from their conditional."""
    parameters, _ = simulate.draw_modules(generator, oracle.example(), SLOTS, LOCAL_SLOTS)
    prior = np.r_[1, 1, [parameters.scales.local_concentration / 2] * 2]
    counts = (parameters.local_labels.T[..., None] == np.arange(LOCAL_SLOTS)).sum(1)
    weights = np.maximum([generator.dirichlet(prior + row) for row in counts], 1e-30).T
    return pattern_kernel.State(parameters, weights, np.zeros(2, np.uint32), np.zeros(2, np.int32))


def features(labels, grades, local):
    """Who is in no module, with whom, how closely, and how they are seated in each context."""
    first, second = np.triu_indices(GENES, 1)
    local = np.where(labels[..., None] > 0, local, -1)
    parts = [labels == 0, grades * (labels > 0), labels[:, first] == labels[:, second]]
    parts += [local == 0, local == 1, (local[:, first] == local[:, second]) & (local[:, first] > 1)]
    return np.hstack([part.reshape(len(labels), -1) for part in parts])


def features_of(states):
    labels, grades, local, *_ = states.parameters
    return features(labels, grades, np.take_along_axis(local, labels[..., None], 1))


@cache
def enumerated():
    *states, probabilities = oracle.enumerate_posterior()
    patterns, start = oracle.example(), from_prior(np.random.default_rng(0))
    fixed = start.parameters._replace(scales=oracle.SCALES, values=patterns.values)
    patterns, start = stack([patterns] * CHAINS), stack([start._replace(parameters=fixed)] * CHAINS)
    return probabilities @ features(*states), patterns, advance(patterns, start, LABEL_MOVES, 25, 0)


def distance(states, exact):
    error = np.sqrt((exact * (1 - exact) + 2 / CHAINS) / CHAINS)
    return np.abs((features_of(states).mean(0) - exact) / error).max()


def test_the_sweep_reaches_the_enumerated_posterior():
    exact, _, settled = enumerated()
    assert distance(settled, exact) < LIMIT


@pytest.mark.parametrize("move", LABEL_MOVES)
def test_each_move_alone_keeps_it_unless_its_concentration_is_wrong(move):
    exact, patterns, settled = enumerated()
    after = advance(patterns, settled, [move], 6, 1)
    assert (after.parameters.labels != settled.parameters.labels).any(1).mean() > 0.1
    assert distance(after, exact) < LIMIT
    assert distance(advance(patterns, settled, [move], 6, 1, error=8.0), exact) > LIMIT


def geweke(error):
    """Draws of the prior and their data must stay so under sweeps."""
    generator = np.random.default_rng(2)
    first = stack(from_prior(generator) for _ in range(CHAINS))
    patterns = stack(oracle.example(1.0, take(first, i).parameters.values) for i in range(CHAINS))

    def summaries(states):
        parameters = states.parameters
        joint = jax.jit(jax.vmap(log_density))(patterns, parameters)
        gap = parameters.values[:, 0] @ oracle.GAP
        return np.column_stack([*parameters.scales, joint, gap, features_of(states)])

    both = np.vstack([summaries(first), summaries(advance(patterns, first, MOVES, 9, 3, error))])
    ranks = rankdata(both, axis=0) / (2 * CHAINS) - 0.5
    before, after = np.split(np.hstack([ranks, ranks**2]), 2)
    change = after - before
    return np.abs(change.mean(0) / (change.std(0) + 1e-12)).max() * np.sqrt(CHAINS)


def test_geweke_passes_and_catches_a_wrong_concentration():
    assert geweke(1.0) < LIMIT < geweke(2.0)
