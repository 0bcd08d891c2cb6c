"""A fifth model, as small as one can be: it exercises the drivers with no real model's help."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from omiczoo.inference.mcmc import Sampler


@dataclass(frozen=True)
class TwoMeans:
    """EM for an even mixture of two unit normals."""

    def step(self, data, means):
        def statistics(x, weight):
            joint = -0.5 * (x - means[:, None]) ** 2
            marginal = jax.nn.logsumexp(joint, axis=0)
            responsibilities = jnp.exp(joint - marginal) * weight
            return responsibilities.sum(axis=1), responsibilities @ x, marginal @ weight

        sizes, sums, objective = data.sum(statistics)
        return sums / sizes, objective


def two_means_objective(x, means):
    return np.logaddexp(*(-0.5 * (x - np.asarray(means)[:, None]) ** 2)).sum()


def two_means_data():
    rng = np.random.default_rng(0)
    return np.r_[rng.normal(-1, 1, 301), rng.normal(1, 1, 300)]


@dataclass(frozen=True)
class Autoregression(Sampler):
    """A chain with a standard normal target, whose state also counts its warm-up sweeps."""

    def init(self, key, data, chain):
        return {"x": jnp.full((), 50.0), "warmed": jnp.zeros((), int)}

    def step(self, key, data, state, clock):
        x = 0.6 * state["x"] + 0.8 * jax.random.normal(key)
        return {"x": x, "warmed": state["warmed"] + clock.warming}

    def observe(self, data, state):
        return state["x"]


class MemoryStore:
    def __init__(self):
        self.saved = {}
        self.get, self.put = self.saved.get, self.saved.__setitem__
