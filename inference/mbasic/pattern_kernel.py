"""EM for the mixture of patterns, accelerated by SQUAREM, and each locus's posterior under it.

With m_ik the estimated level, v_ik its variance and P_iks = 1 / (v_ik + τ_s²), the E-step gives the
responsibilities r_igs of each group and scale, and the baselines
b_igs = Σ_k P_iks (m_ik − μ_gk) / Σ_k P_iks. The M-step sets

    μ_gk = Σ_is r_igs P_iks (m_ik − b_igs) / Σ_is r_igs P_iks

and makes the weights of groups and of scales proportional to their sums of r_igs.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float

from omiczoo.inference.mbasic.squarem import accelerate, as_weights
from omiczoo.inference.rows import Rows
from omiczoo.models.mbasic import pattern
from omiczoo.models.mbasic.pattern import LEVEL, SINGLETON, UNCHANGED, Levels, Mixture

_PROBIT = 1.702  # the logistic curve with this slope is within 0.01 of the normal one


class State(NamedTuple):
    """A mixture with room for more groups than are in use. A spare one has weight zero."""

    mixture: Mixture
    step_limit: Float[Any, ""]


class Data(NamedTuple):
    rows: Rows[tuple[Levels, Array]]  # with their `log_normaliser`
    # The centre of the unchanged loci may lie this far from 0, since depths are only estimates.
    leeway: Float[Any, ""]


class Partition(NamedTuple):
    """The rule that assigns loci: to the nearest centre in use. The last centre is no change."""

    centres: Float[Any, "clusters+1 conditions"]
    used: Bool[Any, " clusters+1"]
    distinct: Any = False  # whether the mixture's singletons are set apart
    leftover: Any = False  # whether a changed locus that is nearest to no change is a singleton
    subtle: Any = True  # whether a locus that is level throughout can be in a cluster


class Loci(NamedTuple):
    """What the model says of each locus."""

    log_likelihood: Float[Any, " units"]
    membership: Float[Any, "clusters+2 units"]  # the unchanged, then the singletons, come last
    states: Float[Any, "conditions 3 units"]
    change: Float[Any, "conditions units"]  # the posterior mean
    level_throughout: Float[Any, " units"]
    singleton_group: Float[Any, " units"]


@dataclass(frozen=True)
class Kernel:
    def update(self, data: Data, mixture: Mixture) -> tuple[Mixture, Array]:
        """One plain EM iteration, and the log-likelihood before it."""

        def statistics(block: tuple[Levels, Array], weight: Array) -> tuple[Array, ...]:
            given = pattern.conditional(mixture, *block)
            shares, log_likelihood = _responsibilities(given.log_joint)
            shares *= weight

            def total(by_group: Array, by_condition: Array) -> Array:
                return jnp.einsum("gsu,ksu->gk", by_group, by_condition)

            sums = total(shares, given.precision * block[0].mean[:, None])
            sums -= total(shares * given.baseline, given.precision)
            amounts = shares.sum(axis=-1)
            return log_likelihood @ weight, amounts, sums, total(shares, given.precision)

        log_likelihood, amounts, sums, precision = data.rows.sum(statistics)
        centres = jnp.where(precision > 1e-9, sums / (precision + 1e-30), mixture.centres)
        by_kind = jax.ops.segment_sum(amounts, pattern.kinds(len(amounts)), 3) + 1e-20
        updated = Mixture(centres, amounts.sum(axis=1), by_kind)
        return _feasible(updated, mixture, data.leeway), log_likelihood

    def step(self, data: Data, state: State) -> tuple[State, Array]:
        def embed(mixture: Mixture) -> Mixture:
            return Mixture(mixture.centres, *map(jnp.sqrt, mixture[1:]))

        def project(root: Mixture) -> Mixture:
            squared = Mixture(root.centres, *map(jnp.square, root[1:]))
            return _feasible(squared, state.mixture, data.leeway)

        mixture, step_limit, objective = accelerate(
            lambda mixture: self.update(data, mixture), *state, embed=embed, project=project
        )
        return State(mixture, step_limit), objective


@jax.jit
def with_normaliser(rows: Rows[Levels]) -> Rows[tuple[Levels, Array]]:
    blocks = rows.blocks, rows.map(pattern.log_normaliser)
    return Rows(blocks, rows.weight, rows.count, rows.mesh)


@jax.jit
def describe(
    rows: Rows[tuple[Levels, Array]], mixture: Mixture, partition: Partition, threshold: Array
) -> Loci:
    """Return blocked arrays, for `rows.join`. Within a group, a change's posterior is normal."""

    def one(block: tuple[Levels, Array]) -> Loci:
        given = pattern.conditional(mixture, *block)
        shares, log_likelihood = _responsibilities(given.log_joint)
        groups = shares.sum(axis=1)
        mean, variance = pattern.change_moments(mixture.centres, block[0], given)
        down, up = (ndtr((side * mean - threshold) * jax.lax.rsqrt(variance)) for side in (-1, 1))
        level = jnp.maximum(1 - down - up, 0)
        *each, change = ((groups[:, None] * x).sum(axis=0) for x in (down, level, up, mean))
        states = jnp.minimum(jnp.stack(each, axis=1), 1)
        steady = (states.argmax(axis=1) == LEVEL).all(axis=0)
        membership = _membership(partition, groups, mean, variance.mean(axis=1), steady)
        throughout = (groups * level.prod(axis=1)).sum(axis=0)
        return Loci(log_likelihood, membership, states, change, throughout, groups[SINGLETON])

    return rows.map(one)


def _membership(
    partition: Partition,
    groups: Float[Array, "groups units"],
    mean: Float[Array, "groups conditions units"],
    variance: Float[Array, "groups units"],
    steady: Bool[Array, " units"],
) -> Float[Array, "clusters+2 units"]:
    """The probability that the true pattern is nearest each centre, by the logistic probit."""
    centres = partition.centres
    origin = (np.arange(len(centres)) == len(centres) - 1)[:, None]
    eligible = jnp.where(origin, steady | partition.leftover, ~steady | partition.subtle)
    nearness = jnp.einsum("ck,gku->gcu", centres, mean) - (centres**2).sum(axis=1)[:, None] / 2
    nearness = jnp.where(eligible & partition.used[:, None], nearness, -1e20)
    apart = jnp.sqrt(((centres[:, None] - centres) ** 2).sum(axis=-1) + 1e-12)
    error = apart[nearness.argmax(axis=1)].swapaxes(1, 2) * jnp.sqrt(variance)[:, None]
    margin = nearness - nearness.max(axis=1, keepdims=True)
    alone = jnp.where(partition.distinct & ~steady, groups[SINGLETON], 0)
    inside = groups.at[SINGLETON].add(-alone)[:, None]
    nearest = (inside * jax.nn.softmax(_PROBIT * margin / error, axis=1)).sum(axis=0)
    last = jnp.stack([nearest[-1] * steady, nearest[-1] * ~steady + alone])
    return jnp.minimum(jnp.concatenate([nearest[:-1], last]), 1)


def _responsibilities(log_joint: Array) -> tuple[Array, Array]:
    peak = log_joint.max(axis=(0, 1))
    shares = jnp.exp(log_joint - peak)
    total = shares.sum(axis=(0, 1))
    return shares / total, peak + jnp.log(total)


def _feasible(mixture: Mixture, before: Mixture, leeway: Array) -> Mixture:
    near_zero = jnp.clip(mixture.centres[UNCHANGED], -leeway, leeway)
    centres = mixture.centres.at[UNCHANGED].set(near_zero).at[SINGLETON].set(0)
    return Mixture(centres, *map(as_weights, mixture[1:], before[1:]))
