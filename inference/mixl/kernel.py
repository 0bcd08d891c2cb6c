"""Profile EM for MIX_L: the means given the covariances, then the covariances given the means.

This is expectation–conditional maximisation (Meng and Rubin 1993), as Jörnsten and Keleş use it.
For genes z_g, and leaves m with the precision P_m:

    E-step   η_gm ∝ π_m N(z_g | W β_m, P_m⁻¹)    n_m = Σ_g η_gm    z̄_m = Σ_g η_gm z_g / n_m
    weights  π_m = n_m / G
    means    β minimises Σ_m n_m (z̄_m − W β_m)′ P_m (z̄_m − W β_m), under the tree and the zeros
    spread   S_m = Σ_g η_gm (z_g − W β_m)(z_g − W β_m)′ + ν_m Δ, summed over the leaves of a node.
             Regressing each condition on the earlier ones in S gives Σ, B and Ω.

The tree, the zeros and the covariance form are data, and leaves are padded to a fixed number, so
one compiled step serves every model of a search. Leaves lie on the last axis, where they vectorise.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from omiczoo.inference.mixl.expectation import expect, quadratic
from omiczoo.inference.mixl.state import State, pack, unpack
from omiczoo.inference.mixl.tuning import Tuning
from omiczoo.inference.rows import Rows
from omiczoo.models.mixl.gaussians import Parameters
from omiczoo.models.mixl.structure import COVARIANCES, PINNED_VARIANCE

_FULL, _TIED, _SCALED, _DIAGONAL = range(len(COVARIANCES))


class Data(NamedTuple):
    """Centred genes. A leaf's mean is `design @ coefficients - centre`."""

    groups: tuple[Rows, ...]
    design: Float[Array, "conditions conditions"]
    centre: Float[Array, " conditions"]
    covariance: Float[Array, "conditions conditions"]  # over all genes, positive definite


@dataclass(frozen=True)
class ProfileEM:
    """`level` gives the level of each condition. A leaf of weight zero is padding."""

    level: tuple[int, ...]
    tuning: Tuning

    def step(self, data: Data, table: Array) -> tuple[Array, Array]:
        state, objective = self._update(data, unpack(table, len(self.level), self.level[-1] + 1))
        return pack(state), objective

    def _update(self, data: Data, state: State) -> tuple[State, Array]:
        tuning, structure, used = self.tuning, state.structure, state.parameters.weights > 0
        leaves = quadratic(state.parameters)
        log_likelihood, moments, counts, distinct = expect(data.groups, leaves)
        # A pattern weighs in the means by its precision. Any other gene weighs 1.
        counts, mass = jnp.where(used, counts, 1), jnp.where(used, moments[0, 0], 1)
        averages = moments[0, 1:] / mass
        tree = jnp.where(used, structure.tree, jnp.arange(len(used)))
        same_node = (tree[:, :, None] == tree[:, None]).astype(counts.dtype)

        precisions = leaves.form[1:, 1:] * mass
        means = self._means(data, precisions, averages, same_node, structure.active.T)

        # The paper's Δ: the overall covariance, cut down to one cluster's share of the volume.
        size = used.sum(dtype=counts.dtype)
        target = data.covariance[:, :, None] / size ** (2 / len(means))
        shrinkage = jnp.where(used, state.shrinkage, 1)
        offset = averages - means
        scatter = moments[1:, 1:] + shrinkage * target
        scatter += mass * (offset[:, None] * offset - averages[:, None] * averages)
        whitening, variances, scales = self._covariances(
            scatter, counts + shrinkage, same_node, used, state
        )

        weights = jnp.where(used, counts, 0) / sum(rows.count for rows in data.groups)
        full_rank = max(len(means) + 1, tuning.fewest_genes)
        enough = jnp.where(structure.covariance == _FULL, full_rank, tuning.fewest_genes)
        narrowest = jnp.where(distinct < 2 * enough, tuning.narrowest_if_small, tuning.narrowest)
        variances, narrow = _floor(
            variances, tuning.narrowest, narrowest, weights, data, structure.pinned
        )
        needy = narrow | ((distinct < enough) & (structure.covariance != _TIED))
        raised = jnp.clip(
            2 * shrinkage, tuning.first_shrinkage * counts, jnp.maximum(counts, shrinkage)
        )
        shrinkage = jnp.where(needy, raised, shrinkage)

        # Where genes are few, so may a cluster's be: down to half the average, or two.
        fewest = jnp.clip(jnp.sum(counts * used) / (2 * size), 2, enough)
        objective = jnp.where(jnp.any(used & (counts < fewest)), -jnp.inf, log_likelihood)
        parameters = Parameters(weights, means.T, whitening.transpose(2, 0, 1), variances.T)
        return State(parameters, structure, scales, shrinkage, averages.T), objective

    def _means(
        self,
        data: Data,
        precisions: Float[Array, "conditions conditions leaves"],
        averages: Float[Array, "conditions leaves"],
        same_node: Float[Array, "levels leaves leaves"],
        active: Bool[Array, "conditions leaves"],
    ) -> Float[Array, "conditions leaves"]:
        """Solve the weighted least squares for all of α and γ at once.

        This is Gauss–Jordan elimination from the leaves to the root. A coefficient's equation is
        the sum of those of the leaves that share it.
        """
        size = len(averages)
        weighted = jnp.einsum("di,dem->iem", data.design, precisions)
        right = jnp.sum(weighted * (averages + data.centre[:, None]), axis=1, keepdims=True)
        left = jnp.sum(weighted[:, :, None] * data.design[:, :, None], axis=1)
        sharing = same_node[np.array(self.level)]

        def eliminate(step: Array, equations: Array) -> Array:
            last = size - 1 - step
            row = jnp.sum(equations[last][:, :, None] * sharing[last], axis=1)
            row = jnp.where(active[last], row / row[last], 0)
            others = equations - equations[:, last, None] * row
            return jnp.where(jnp.arange(size)[:, None, None] == last, row, others)

        solved = jax.lax.fori_loop(0, size, eliminate, jnp.concatenate([left, right], axis=1))
        return data.design @ solved[:, -1] - data.centre[:, None]

    def _covariances(
        self,
        scatter: Float[Array, "conditions conditions leaves"],
        counts: Float[Array, " leaves"],
        same_node: Float[Array, "levels leaves leaves"],
        used: Bool[Array, " leaves"],
        state: State,
    ) -> tuple[Array, Array, Array]:
        """Regress each condition on the earlier ones, pooling the leaves that share the answer."""
        form, pinned = state.structure.covariance, state.structure.pinned
        level, condition = np.array(self.level), np.arange(len(self.level))
        shared = (form == _TIED) | (form == _SCALED)
        pool = jnp.where(shared, used[:, None], same_node)
        scatter = jnp.where(
            (form != _DIAGONAL) | np.eye(len(level), dtype=bool)[..., None], scatter, 0
        )
        pooled = jnp.einsum("ijm,vmn->ijvn", scatter, pool / state.scales[:, :, None])
        factors = _regress(pooled / jnp.sum(counts[:, None] * pool, axis=1), pinned)
        own = factors[condition, :, level]
        variances = own[condition, condition]
        position = condition[:, None, None] - condition[:, None]
        whitening = jnp.where(position > 0, own, position == 0)

        def fit_scales() -> Array:
            squares = jnp.sum(whitening[:, :, None] * whitening[:, None] * scatter, axis=(1, 2))
            member = (level == np.arange(len(same_node))[:, None]) & ~pinned
            ratios = squares / jnp.maximum(variances, jnp.finfo(variances.dtype).eps ** 2)
            excess = jnp.sum(jnp.where(member[:, :, None], ratios, 0), axis=1)
            freedom = member.sum(axis=1, keepdims=True, dtype=counts.dtype) * counts
            excess, freedom = (jnp.sum(x[:, None] * same_node, axis=2) for x in (excess, freedom))
            return jnp.where(excess > 0, excess / freedom, 1)

        scales = jax.lax.cond(form == _SCALED, fit_scales, lambda: jnp.ones_like(state.scales))
        return whitening, variances * scales[level], scales


def _floor(
    variances: Float[Array, "conditions leaves"],
    least: float,
    narrowest: Float[Array, " leaves"],
    weights: Float[Array, " leaves"],
    data: Data,
    pinned: Bool[Array, " conditions"],
) -> tuple[Float[Array, "conditions leaves"], Bool[Array, " leaves"]]:
    """Keep variances usable until the shrinkage has grown, and say which leaves need it."""
    overall, pinned = jnp.diag(data.covariance)[:, None], pinned[:, None]
    rounding = max(100 * float(jnp.finfo(variances.dtype).eps), 1e-10) * overall
    # A geometric mean, which one very wide cluster does not dominate.
    logs = jnp.sum(jnp.log(jnp.maximum(variances, rounding)) * weights, axis=1, keepdims=True)
    logs /= weights.sum()
    wanted = jnp.maximum(narrowest * jnp.exp(logs), rounding)
    # One floor for all, so that leaves that share a variance go on sharing it.
    floor = jnp.maximum(least * jnp.exp(logs), rounding)
    kept = jnp.where(pinned, PINNED_VARIANCE * overall, jnp.maximum(variances, floor))
    return kept, jnp.any((variances < wanted) & ~pinned, axis=0)


def _regress(
    covariances: Float[Array, "conditions conditions levels leaves"],
    pinned: Bool[Array, " conditions"],
) -> Float[Array, "conditions conditions levels leaves"]:
    """Gaussian elimination: residual variances on the diagonal, and minus the slopes below it."""
    position = jnp.arange(len(covariances))[:, None, None]
    rounding = 100 * jnp.finfo(covariances.dtype).eps

    def eliminate(step: Array, matrix: Array) -> Array:
        pivot = matrix[step, step]
        informative = (pivot > rounding * covariances[step, step]) & ~pinned[step]
        slopes = jnp.where(informative, matrix[:, step] / pivot, 0)[:, None]
        updated = jnp.where(position == step, -slopes, matrix - slopes * matrix[step])
        return jnp.where(position[:, None] > step, updated, matrix)

    return jax.lax.fori_loop(0, len(covariances) - 1, eliminate, covariances)
