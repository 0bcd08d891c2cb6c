"""MBASIC's EM algorithm (Zuo et al., 2016), accelerated by SQUAREM (Varadhan and Roland, 2008).

With f_iks the likelihood of locus i's replicates in condition k and state s, the E-step gives

    r_ij   ∝ π_j Π_k Σ_s w_jks f_iks                  the responsibilities
    e_ijks = r_ij w_jks f_iks / Σ_t w_jkt f_ikt       the expected states

and the M-step sets π_j ∝ Σ_i r_ij and w_jks ∝ Σ_i e_ijks, and fits each sample's distribution in
state s with the weights Σ_j e_ijks. From two such iterations, with first difference d and second
difference v, SQUAREM extrapolates to x + 2ad + a²v, where a = |d| / |v|.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from omiczoo.inference.mbasic import negbin
from omiczoo.inference.mbasic.e_step import component_weights, expect, normalise
from omiczoo.inference.mbasic.layout import Data
from omiczoo.inference.mbasic.m_step import Theta, Weights, from_moments
from omiczoo.models.mbasic.density import Parameters, Spec
from omiczoo.models.mbasic.families import NegativeBinomial
from omiczoo.models.mbasic.mixture import FLOOR

PASSES = 3  # EM iterations in one accelerated step
FIRST_STEP_LIMIT = 2.0
_LEAST_WEIGHT = 1e-12


class State(NamedTuple):
    """Parameters with room for more clusters than are in use. A spare one has weight zero."""

    parameters: Parameters
    ties: Int[Any, "clusters conditions"]  # conditions with one number share their probabilities
    step_limit: Float[Any, ""]  # the longest extrapolation that the next step may try


@dataclass(frozen=True)
class Kernel:
    """`frozen` keeps the distributions' parameters as they are, and fits only the clustering."""

    spec: Spec
    frozen: bool = False

    def update(self, data: Data, parameters: Parameters, ties: Array) -> tuple[Parameters, Array]:
        """One plain EM iteration, and the log-likelihood before it."""
        emitting = not self.frozen and len(parameters.theta) > 0
        statistics, own = expect(self.spec, data, parameters, emitting)
        pool = jax.vmap(lambda counts, tie: jax.ops.segment_sum(counts, tie, len(tie))[tie])
        updated = parameters._replace(
            profiles=normalise(pool(statistics.counts, ties), parameters.profiles),
            weights=_as_weights(statistics.members, parameters.weights),
            own=own,
        )
        if emitting:
            updated = self._update_emission(data, updated, statistics.emitted)
        return updated, statistics.log_likelihood

    def step(self, data: Data, state: State) -> tuple[State, Array]:
        """Two iterations, an extrapolation along their path, and one more from there.

        One that scores under the first iteration is dropped, so the objective never falls.
        """
        start = state.parameters

        def visit(carry: tuple[Any, ...], index: Array) -> tuple[tuple[Any, ...], Array]:
            earlier, current, _ = carry
            # One loop body serves all three passes, so the E-step is compiled once.
            extrapolated, length = self._extrapolate(
                data, start, earlier, current, state.step_limit
            )
            point = _choose(index == PASSES - 1, extrapolated, current)
            updated, objective = self.update(data, point, state.ties)
            return (current, updated, length), objective

        (plain, landed, length), objectives = jax.lax.scan(
            visit, (start, start, state.step_limit), jnp.arange(PASSES)
        )
        accepted = objectives[-1] >= objectives[-2]
        longer = jnp.where(length < state.step_limit, state.step_limit, 3 * state.step_limit)
        step_limit = jnp.where(accepted, longer, jnp.maximum(length / 3, FIRST_STEP_LIMIT))
        return State(_choose(accepted, landed, plain), state.ties, step_limit), objectives[0]

    def _update_emission(self, data: Data, parameters: Parameters, emitted: Any) -> Parameters:
        emission, theta = self.spec.emission, parameters.theta
        if data.table is None:
            amounts, sums = emitted
            theta = from_moments(emission.family, theta, sums, data.limits)
        else:
            weights = component_weights(emission, parameters, data.table, emitted)
            amounts = weights.sum(axis=-1)
            theta = self._from_histogram(data, theta, weights)
        if emission.mixed:
            parameters = parameters._replace(shares=emission.normalise_shares(amounts + 1e-10))
        return parameters._replace(theta=theta)

    def _from_histogram(self, data: Data, theta: Theta, weights: Weights) -> Theta:
        family, arguments = self.spec.emission.family, self.spec.emission.arguments(data.table)
        if isinstance(family, NegativeBinomial):
            return negbin.maximise(theta, arguments, weights, data.limits)
        from omiczoo.inference.mbasic import lbfgs  # Optax is slow to import

        return lbfgs.maximise(family, theta, arguments, weights, data.limits)

    def _extrapolate(
        self,
        data: Data,
        start: Parameters,
        first: Parameters,
        second: Parameters,
        step_limit: Array,
    ) -> tuple[Parameters, Array]:
        # Square roots cannot turn negative, and weigh a probability by its information.
        origin, one, two = (
            jax.tree.map(jnp.sqrt, point)._replace(theta=point.theta)
            for point in (start, first, second)
        )
        slope = jax.tree.map(jnp.subtract, one, origin)
        curvature = jax.tree.map(lambda a, b, c: c - 2 * b + a, origin, one, two)
        length = jnp.clip(jnp.sqrt(_norm(slope) / (_norm(curvature) + 1e-30)), 1, step_limit)
        root = jax.tree.map(
            lambda x, r, v: x + 2 * length * r + length**2 * v, origin, slope, curvature
        )
        theta = jnp.clip(root.theta, *data.limits)
        extrapolated = Parameters(
            theta.at[:1].set(jax.lax.cummax(theta[:1], axis=2)),
            self.spec.emission.normalise_shares(root.shares**2 + FLOOR**2),
            normalise(root.profiles**2, start.profiles),
            _as_weights(root.weights**2, start.weights),
            None if root.own is None else normalise(root.own**2, start.own, axis=-2),
        )
        if self.frozen:
            extrapolated = extrapolated._replace(theta=start.theta, shares=start.shares)
        return extrapolated, length


def _as_weights(amounts: Array, before: Array) -> Array:
    """Normalise, so that a spare cluster stays at zero and no other ever gets there."""
    return jnp.where(before > 0, jnp.maximum(amounts / amounts.sum(), _LEAST_WEIGHT), 0)


def _norm(change: Parameters) -> Array:
    # Singletons' own probabilities are left out: they are many, and some belong to padding.
    return jnp.stack([jnp.sum(leaf**2) for leaf in change[:-1]]).sum()


def _choose(condition: Array, yes: Parameters, no: Parameters) -> Parameters:
    return jax.tree.map(partial(jnp.where, condition), yes, no)
