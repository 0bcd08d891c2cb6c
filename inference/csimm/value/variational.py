"""A mean-field fit of the paper's model, and draws from it.

Genes have responsibilities over global clusters, and global clusters over the local ones of each
context. A gene's expected log-likelihood is linear in a few sums of its values, so each half of an
iteration is one matrix product. Weights are Dirichlet over a fixed number of slots.

With replicates, a gene's variance σ² + ψ²/n has no sufficient statistics. It is taken as a
cluster's total variance over a weight of the gene's own.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma
from jaxtyping import Array, Float

from omiczoo.inference.csimm.value.start import capacities
from omiczoo.inference.em import run_em
from omiczoo.inference.runtime import Run
from omiczoo.inference.trees import stack, take
from omiczoo.models.csimm.value.density import Hyperparameters, Parameters, Profiles


class Tuning(NamedTuple):
    global_slots: float = 2.0  # times the root of the genes
    local_slots: float = 0.55  # likewise
    degrees: float = 4.0  # β, and the same for the replicates' variances
    work: int = 150_000  # iterations × genes: thousands of genes gain more from further starts


class Sums(NamedTuple):
    """Of genes, or of sets of them: Σw and Σwx by condition, then Σwx² and the number of values."""

    table: Float[Any, "sets contexts 2*width+2"]
    conditions: Float[Any, "contexts width"]


class State(NamedTuple):
    sums: Float[Any, "slots contexts 2*width+2"]
    sizes: Float[Any, " slots"]
    local_shares: Float[Any, "contexts slots local_slots"]
    precisions: Float[Any, "contexts local_slots"]


class Clusters(NamedTuple):
    means: Float[Any, "contexts local_slots width"]
    certainty: Float[Any, "contexts local_slots width"]  # their precision
    shape: Float[Any, "contexts local_slots"]  # of the gamma posterior of a cluster's precision
    rate: Float[Any, "contexts local_slots"]


@dataclass(frozen=True)
class Kernel:
    tuning: Tuning

    def step(self, genes: Sums, state: State) -> tuple[State, Array]:
        logs, clusters, local_shares = self.log_weights(genes, state)
        top = logs.max(axis=1, keepdims=True)
        shares = jnp.exp(logs - top)
        total = shares.sum(axis=1, keepdims=True)
        table = jnp.c_[genes.table.reshape(len(shares), -1), jnp.ones_like(total)] / total
        sums = shares.T @ table
        moved = State(
            sums[:, :-1].reshape(state.sums.shape),
            sums[:, -1],
            local_shares,
            clusters.shape / clusters.rate,
        )
        return moved, (top + jnp.log(total)).astype(float).sum()

    def log_weights(
        self, genes: Sums, state: State
    ) -> tuple[Float[Array, "genes slots"], Clusters, Array]:
        """Update the local clusters, then the global clusters' choices, and score the genes."""
        (slots, contexts, _), width, degrees = (
            state.sums.shape,
            genes.conditions.shape[1],
            self.tuning.degrees,
        )
        local = jnp.einsum("ckl,kcf->clf", state.local_shares, state.sums)
        weight, total, squares, count = (
            local[..., :width],
            local[..., width:-2],
            local[..., -2],
            local[..., -1],
        )
        certainty = 1 + state.precisions[..., None] * weight
        means = state.precisions[..., None] * total / certainty
        moments = means**2 + 1 / certainty
        scatter = jnp.maximum(squares + (weight * moments - 2 * total * means).sum(axis=-1), 0)
        typical = (scatter.sum(axis=1, keepdims=True) + 1e-3) / (
            count.sum(axis=1, keepdims=True) + 1
        )
        shape, rate = (degrees + count) / 2, (degrees * typical + scatter) / 2
        precision = (shape / rate)[..., None]
        natural = jnp.concatenate(
            [
                -precision * moments / 2,
                precision * means,
                -precision / 2,
                (digamma(shape) - jnp.log(rate))[..., None] / 2,
            ],
            -1,
        )
        local_shares = state.local_shares
        if contexts > 1:
            customers = jnp.einsum("ckl,k->cl", local_shares, jnp.minimum(state.sizes, 1))
            prior = digamma(customers + 1 / customers.shape[1])[:, None]
            local_shares = jax.nn.softmax(jnp.einsum("kcf,clf->ckl", state.sums, natural) + prior)
        expected = jnp.einsum("ckl,clf->kcf", local_shares, natural).reshape(slots, -1)
        logs = genes.table.reshape(len(genes.table), -1) @ expected.T + digamma(
            state.sizes + 1 / slots
        )
        return logs, Clusters(means, certainty, shape, rate), local_shares


class Found(NamedTuple):
    shares: Float[Any, "genes slots"]  # running totals
    clusters: Clusters
    local_shares: Float[Any, "contexts slots local_slots"]


def draws(
    profiles: Profiles, starts: int, count: int, tuning: Tuning, run: Run
) -> list[list[Parameters]]:
    """`count` draws from each start, as the sampler holds its parameters."""
    genes, contexts, _ = profiles.means.shape
    noise, error, sums = _summarised(profiles, tuning.degrees)
    root, step, placed = math.sqrt(genes), Kernel(tuning), jax.device_put(sums)
    local_slots = min(max(12, math.ceil(tuning.local_slots * root)), genes)
    slots = min(max(16, math.ceil(tuning.global_slots * root)), genes)
    slots, local_slots = (slots, local_slots) if contexts > 1 else (slots, slots)
    first = stack(
        run.map(
            lambda at: _start(profiles, sums, slots, local_slots, run.generator(3, at)),
            range(starts),
        )
    )
    iterations = int(np.clip(tuning.work // genes, 20, 500))
    lanes = run.plan.batch(1, starts, 20 * genes * slots)
    ends = run_em(
        step, placed, first, run, tolerance=1e-3, max_iterations=iterations, lanes=lanes, chunk=32
    )

    def drawn(at: int) -> list[Parameters]:
        found, generator = (
            jax.tree.map(np.asarray, _found(step, placed, take(ends.parameters, at))),
            run.generator(4, at),
        )
        return [
            _draw(profiles, found, noise, error, tuning.degrees, generator) for _ in range(count)
        ]

    return run.map(drawn, range(starts))


@jax.jit(static_argnums=0)
def _found(step: Kernel, genes: Sums, state: State) -> Found:
    logs, clusters, local_shares = step.log_weights(genes, state)
    return Found(
        jax.nn.softmax(logs) @ np.tri(logs.shape[1], dtype=logs.dtype).T, clusters, local_shares
    )


def _summarised(profiles: Profiles, prior: float) -> tuple[np.ndarray, np.ndarray, Sums]:
    """Each gene's ψ², the typical error of a mean in each context, and the genes' sums."""
    means, replicates, scatter = map(np.asarray, profiles[:3])
    seen, degrees = replicates > 0, np.maximum(replicates - 1, 0).sum(axis=-1)
    pooled = scatter.sum(axis=0) / np.maximum(degrees.sum(axis=0), 1) + profiles.floor
    noise = (scatter + prior * pooled) / (degrees + prior) * profiles.replicated
    errors = noise[..., None] / np.maximum(replicates, 1)
    typical = (errors * seen).sum(axis=(0, 2)) / np.maximum(seen.sum(axis=(0, 2)), 1)
    # A cluster's own variance is taken as the typical error again.
    weights = seen * (2 * typical[:, None] + 1e-9) / (errors + typical[:, None] + 1e-9)
    squares = (weights * (means**2 + profiles.floor)).sum(axis=-1, keepdims=True)
    table = np.concatenate(
        [weights, weights * means, squares, seen.sum(axis=-1, keepdims=True)], -1
    )
    return (
        noise,
        typical,
        Sums(table.astype(np.float32), np.asarray(profiles.conditions, np.float32)),
    )


def _start(
    profiles: Profiles, genes: Sums, slots: int, local_slots: int, generator: np.random.Generator
) -> State:
    """Gather the genes around random genes, and those in each context around a random few."""

    def nearest(points: np.ndarray, heads: np.ndarray) -> np.ndarray:
        return np.eye(len(heads), dtype=np.float32)[
            (points @ heads.T - (heads**2).sum(axis=1) / 2).argmax(axis=1)
        ]

    values = np.asarray(profiles.means, np.float32)
    heads = values[generator.permutation(len(values))[:slots]]
    members = nearest(values.reshape(len(values), -1), heads.reshape(slots, -1))
    local = [nearest(x, generator.permutation(x)[:local_slots]) for x in heads.swapaxes(0, 1)]
    shares = np.stack(local) if len(local) > 1 else np.eye(slots, dtype=np.float32)[None]
    return State(
        np.tensordot(members.T, genes.table, 1),
        members.sum(axis=0),
        shares,
        np.full((len(local), local_slots), 4, np.float32),
    )


def _draw(
    profiles: Profiles,
    found: Found,
    noise: np.ndarray,
    error: np.ndarray,
    degrees: float,
    generator: np.random.Generator,
) -> Parameters:
    (genes, contexts, width), (means, certainty, shape, rate) = profiles.means.shape, found.clusters

    def choose(running: np.ndarray) -> np.ndarray:
        return (running[..., :-1] < generator.random((*running.shape[:-1], 1), np.float32)).sum(
            axis=-1
        )

    labels, seats = choose(found.shares), choose(found.local_shares.cumsum(axis=-1))
    slots, local_slots = capacities(genes, contexts)
    if contexts > 1:  # global clusters that agree in every context are one
        used, labels = np.unique(labels, return_inverse=True)
        seats, twins = np.unique(seats[:, used], axis=1, return_inverse=True)
        labels = twins.ravel()[labels]
    else:
        labels, seats = np.arange(genes), labels[None]
    total = 1 / generator.gamma(shape, 1 / rate)
    variances = np.maximum(total - error[:, None], np.maximum(total / 10, profiles.floor))
    typical = np.take_along_axis(variances, seats[:, labels], 1).mean(axis=1)
    spare, ones = [(0, 0), (0, max(local_slots - total.shape[1], 0))], np.ones(contexts)
    means = (means + generator.normal(size=means.shape) / np.sqrt(certainty)) * profiles.conditions[
        :, None
    ]
    clusters = np.mean([len(set(row)) for row in seats.tolist()])
    concentrations = seats.shape[1] / np.log1p(genes), clusters / np.log1p(seats.shape[1])
    continuous = (
        np.pad(means, [*spare, (0, 0)]),
        np.pad(1 / variances, spare, constant_values=1),
        noise,
    )
    hyper = (
        np.zeros((contexts, width)),
        ones,
        degrees * ones,
        typical,
        degrees * ones,
        noise.mean(axis=0) + ~profiles.replicated,
        *concentrations,
    )
    arrays: list[Any] = [
        labels.astype(np.int32),
        np.pad(seats, [(0, 0), (0, slots - seats.shape[1])]).astype(np.int32),
    ]
    arrays += [np.asarray(part, profiles.means.dtype) for part in (*continuous, *hyper)]
    return Parameters._make([*arrays[:5], Hyperparameters(*arrays[5:])])
