"""EM for the mixture of patterns, accelerated by SQUAREM, and each locus's posterior under it.

With m_ik the estimated level, v_ik its variance and P_iks = 1 / (v_ik + τ_s²), the E-step gives the
responsibilities r_igs of each group and scale, and the baselines
b_igs = Σ_k P_iks (m_ik − μ_gk) / Σ_k P_iks. The M-step sets

    μ_gk = Σ_is r_igs P_iks (m_ik − b_igs) / Σ_is r_igs P_iks

and makes the weights of groups and of scales proportional to their sums of r_igs.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, Int

from omiczoo.inference.mbasic.squarem import accelerate, as_weights
from omiczoo.inference.rows import Rows
from omiczoo.models.mbasic.pattern import density as pattern
from omiczoo.models.mbasic.pattern.density import SINGLETON, UNCHANGED, Levels, Mixture


class State(NamedTuple):
    """A mixture with room for more groups than are in use. A spare one has weight zero."""

    mixture: Mixture
    step_limit: Float[Any, ""]


class Block(NamedTuple):
    levels: Levels
    normaliser: Array
    anchors: Int[Array, " units"]


class Data(NamedTuple):
    rows: Rows[Block]
    # The centre of the unchanged loci may lie this far from 0, since depths are only estimates.
    leeway: Float[Any, ""]


class Loci(NamedTuple):
    """What the model says of each locus."""

    log_likelihood: Float[Any, " units"]
    membership: Float[Any, "groups units"]  # the unchanged, then the singletons, come last
    states: Float[Any, "conditions 3 units"]
    change: Float[Any, "conditions units"]  # the posterior mean
    level_throughout: Float[Any, " units"]


@dataclass(frozen=True)
class Kernel:
    def update(self, data: Data, mixture: Mixture) -> tuple[Mixture, Array]:
        """One plain EM iteration, and the log-likelihood before it."""

        def statistics(block: Block, weight: Array) -> tuple[Array, ...]:
            given = pattern.conditional(mixture, *block[:2])
            shares, log_likelihood = responsibilities(
                pattern.anchored(given.log_joint, block.anchors)
            )
            shares *= weight

            def total(by_group: Array, by_condition: Array) -> Array:
                return jnp.einsum("gsu,ksu->gk", by_group, by_condition)

            sums = total(shares, given.precision * block.levels.mean[:, None])
            sums -= total(shares * given.baseline, given.precision)
            amounts = shares.sum(axis=-1)
            return log_likelihood @ weight, amounts, sums, total(shares, given.precision)

        def unless_unused(block: Block, weight: Array) -> tuple[Array, ...]:
            nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(statistics, block, weight))
            return jax.lax.cond(weight.any(), statistics, lambda *_: nothing, block, weight)

        log_likelihood, amounts, sums, precision = data.rows.sum(unless_unused)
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
def first_loci(data: Data, count: int) -> Data:
    """Give the other loci no weight. EM skips their blocks, and needs no new compiled code."""
    weight = data.rows.weight
    kept = jnp.arange(weight.size).reshape(weight.shape) < count
    return data._replace(rows=replace(data.rows, weight=weight * kept))


@jax.jit
def with_normaliser(rows: Rows[tuple[Levels, Array]]) -> Rows[Block]:
    blocks = rows.map(lambda block: Block(block[0], pattern.log_normaliser(block[0]), block[1]))
    return Rows(blocks, rows.weight, rows.count, rows.mesh)


@jax.jit
def describe(rows: Rows[Block], mixture: Mixture, threshold: Array, cells: Any = None) -> Loci:
    """Return blocked arrays, for `rows.join`. Within a group, a change's posterior is normal.

    `cells`, which only fits of format 2 have, assign the loci in place of the responsibilities.
    """

    def one(block: Block) -> Loci:
        given = pattern.conditional(mixture, *block[:2])
        shares, log_likelihood = responsibilities(given.log_joint)
        groups = shares.sum(axis=1)
        mean, variance = pattern.change_moments(mixture.centres, block.levels, given)
        down, up = (ndtr((side * mean - threshold) * jax.lax.rsqrt(variance)) for side in (-1, 1))
        level = jnp.maximum(1 - down - up, 0)
        *each, change = ((groups[:, None] * x).sum(axis=0) for x in (down, level, up, mean))
        states = jnp.minimum(jnp.stack(each, axis=1), 1)
        membership = groups if cells is None else cells.membership(groups, mean, variance, states)
        throughout = (groups * level.prod(axis=1)).sum(axis=0)
        return Loci(log_likelihood, membership, states, change, throughout)

    return rows.map(one)


def responsibilities(log_joint: Array) -> tuple[Array, Array]:
    peak = log_joint.max(axis=(0, 1))
    shares = jnp.exp(log_joint - peak)
    total = shares.sum(axis=(0, 1))
    return shares / total, peak + jnp.log(total)


def _feasible(mixture: Mixture, before: Mixture, leeway: Array) -> Mixture:
    near_zero = jnp.clip(mixture.centres[UNCHANGED], -leeway, leeway)
    centres = mixture.centres.at[UNCHANGED].set(near_zero).at[SINGLETON].set(0)
    return Mixture(centres, *map(as_weights, mixture[1:], before[1:]))
