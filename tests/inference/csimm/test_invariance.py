"""Every move leaves the posterior invariant: exact enumeration, and Geweke's (2004) test.

The real sweep is compiled once for each design, with a switch on each of its moves.
"""

from functools import cache
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import rankdata

from omiczoo.inference.csimm.value import genes, groups, kernel, local, replicates, updates
from omiczoo.inference.csimm.value.start import padded
from omiczoo.inference.mcmc import Clock
from omiczoo.inference.trees import stack, take, to_host
from omiczoo.models.csimm.value import simulate
from omiczoo.models.csimm.value.density import log_density, log_likelihood, own_clusters
from omiczoo.models.csimm.value.profiles import summarise
from tests.models.csimm import oracle
from tests.models.csimm.oracle import DESIGNS, FLOOR, GENES

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]

CHAINS = 1500
SLOTS = 16
LIMIT = 4.5  # standard errors; about 1,000 are compared, so a false alarm has a chance under 1%
LABEL_MOVES = {
    "reassign": genes,
    "reseat": genes,
    "relabel": local,
    "split_or_merge_local": kernel,
    "move_groups": groups,
}
MOVES = LABEL_MOVES | {"draw_noise": replicates, "draw_hyperparameters": updates}
CASES = [
    (name, move) for name in DESIGNS for move in LABEL_MOVES if name != "simple" or move != "reseat"
]


class Switches(NamedTuple):
    on: dict
    error: float  # a planted bug: the label moves see the concentrations times this


def switched(name, switches):
    move = getattr(MOVES[name], name)

    def call(random, *arguments):
        place = 0 if name == "reseat" else 1
        before = arguments[place]
        error = switches.error if name in LABEL_MOVES else 1
        hyper = before.hyper._replace(
            global_concentration=before.hyper.global_concentration * error,
            local_concentration=before.hyper.local_concentration * error,
        )
        result = move(
            random, *arguments[:place], before._replace(hyper=hyper), *arguments[place + 1 :]
        )
        after = getattr(result, "parameters", result)
        after = after._replace(hyper=before.hyper) if name in LABEL_MOVES else after
        after = jax.tree.map(lambda new, old: jnp.where(switches.on[name], new, old), after, before)
        return result._replace(parameters=after) if hasattr(result, "parameters") else after

    return mock.patch.object(MOVES[name], name, call)


@cache
def compiled(name):
    model = kernel.CSIMMSampler(name != "plain", name == "replicated", "off", batch=2)

    def run(key, profiles, parameters, sweeps, switches):
        def step(sweep, state):
            patches = [switched(move, switches) for move in MOVES]
            try:
                for patch in patches:
                    patch.start()
                return model.step(jax.random.fold_in(key, sweep), profiles, state, Clock(sweep, 0))
            finally:
                for patch in patches:
                    patch.stop()

        jumps, near = jnp.zeros(2, jnp.int32), jnp.asarray(oracle.NEIGHBOURS)
        state = kernel.State(parameters, jnp.ones(()), jumps, jnp.array(False), near)
        return jax.lax.fori_loop(0, sweeps, step, state)

    return jax.jit(lambda chains, *rest: jax.lax.map(lambda one: run(*one, *rest), chains))


def advance(name, profiles, parameters, moves, sweeps, seed, error=1.0):
    keys = jax.random.split(jax.random.key(seed), CHAINS)
    switches = Switches({move: move in moves for move in MOVES}, error)
    return to_host(compiled(name)((keys, profiles, parameters), sweeps, switches).parameters)


def with_room(parameters):
    spare = (0, SLOTS - GENES if parameters.nested else 0)
    labels = np.pad(parameters.local_labels, [(0, 0), spare])
    return padded(parameters._replace(local_labels=labels), SLOTS - GENES)


def label_features(top, local_labels):
    """Who is with whom, and how many clusters there are, at each level."""
    labels = np.concatenate([top[:, None], local_labels], 1)
    together = labels[..., :, None] == labels[..., None, :]
    counts = (1 / together.sum(-1)).sum(-1).round()
    pairs = together[..., *np.triu_indices(GENES, 1)]
    return np.concatenate([pairs, counts[..., None] == np.arange(1, GENES + 1)], -1).reshape(
        len(top), -1
    )


def features_of(parameters):
    top = parameters.global_labels
    return label_features(top, np.take_along_axis(parameters.local_labels, top[:, None], 2))


@cache
def enumerated(name):
    """The exact means of the features, and chains run to the posterior from one start."""
    values, parameters = oracle.example(name)
    top, labels, probabilities = oracle.enumerate_posterior(
        values, DESIGNS[name], parameters, FLOOR
    )
    profiles = stack([summarise(values, DESIGNS[name], FLOOR)] * CHAINS)
    settled = advance(name, profiles, stack([with_room(parameters)] * CHAINS), LABEL_MOVES, 12, 0)
    return probabilities @ label_features(top, labels), profiles, settled


def distance(parameters, exact):
    error = np.sqrt((exact * (1 - exact) + 2 / CHAINS) / CHAINS)  # a little more for rare events
    return np.abs((features_of(parameters).mean(0) - exact) / error).max()


@pytest.mark.parametrize("name", DESIGNS)
def test_the_sweep_reaches_the_enumerated_posterior(name):
    exact, _, settled = enumerated(name)
    assert distance(settled, exact) < LIMIT


@pytest.mark.parametrize(("name", "move"), CASES)
def test_each_move_alone_keeps_the_enumerated_posterior(name, move):
    exact, profiles, settled = enumerated(name)
    after = advance(name, profiles, settled, [move], 3, 1)
    assert (features_of(after) != features_of(settled)).any(1).mean() > 0.1
    assert distance(after, exact) < LIMIT


@pytest.mark.parametrize("move", LABEL_MOVES)
def test_enumeration_catches_a_wrong_concentration_in_any_move(move):
    exact, profiles, settled = enumerated("plain")
    assert distance(advance("plain", profiles, settled, [move], 3, 1, error=2.0), exact) > LIMIT


@jax.jit
@jax.vmap
def summaries(profiles, parameters):
    means, precisions = own_clusters(parameters)
    parts = [*parameters.hyper, means[0], precisions[0], parameters.noise[0]]
    parts += [(parameters.global_sizes > 0).sum(), (parameters.local_sizes > 0).sum(1)]
    parts += [log_likelihood(profiles, parameters).sum(), log_density(profiles, parameters)]
    return jnp.concatenate([jnp.ravel(part) for part in parts])


def geweke(name, error=1.0):
    """Alternate new data and sweeps from draws of the prior, which must stay draws of the prior."""
    design, generator = DESIGNS[name], np.random.default_rng(2)

    def from_prior():
        hyper = simulate.draw_hyperparameters(generator, design)
        return with_room(simulate.draw_parameters(generator, design, GENES, hyper))

    def data(parameters):
        draws = (
            simulate.draw_values(generator, design, take(parameters, i)) for i in range(CHAINS)
        )
        return stack(summarise(np.where(oracle.gaps(name), np.nan, x), design, 0) for x in draws)

    parameters = stack(from_prior() for _ in range(CHAINS))
    rounds = []
    for seed in range(2):
        profiles = data(parameters)
        rounds.append(summaries(profiles, parameters))
        parameters = advance(name, profiles, parameters, MOVES, 5, 10 + seed, error)
    first, last = np.asarray(rounds[0]), np.asarray(summaries(profiles, parameters))
    assert np.isfinite(last).all()
    # Ranks tame the priors' heavy tails. Their squares about the middle compare the spreads.
    ranks = rankdata(np.concatenate([first, last]), axis=0) / (2 * CHAINS) - 0.5
    before, after = np.split(np.hstack([ranks, ranks**2]), 2)
    change = after - before
    return np.abs(change.mean(0) / (change.std(0) + 1e-12)).max() * np.sqrt(CHAINS)


@pytest.mark.parametrize("name", DESIGNS)
def test_geweke(name):
    assert geweke(name) < LIMIT


def test_geweke_catches_a_wrong_concentration():
    assert geweke("plain", error=1.5) > LIMIT
