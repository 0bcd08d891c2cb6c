"""MBASIC's EM algorithm (Zuo et al., 2016), accelerated by SQUAREM (Varadhan and Roland, 2008).

With f_iks the likelihood of locus i's replicates in condition k and state s, the E-step gives

    r_ij   ∝ π_j Π_k Σ_s w_jks f_iks                  the responsibilities
    e_ijks = r_ij w_jks f_iks / Σ_t w_jkt f_ikt       the expected states

and the M-step sets π_j ∝ Σ_i r_ij and w_jks ∝ Σ_i e_ijks, and fits each sample's distribution in
state s with the weights Σ_j e_ijks.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from omiczoo.inference.mbasic.squarem import accelerate, as_weights
from omiczoo.inference.mbasic.value import negbin
from omiczoo.inference.mbasic.value.e_step import component_weights, expect, normalise
from omiczoo.inference.mbasic.value.layout import Data
from omiczoo.inference.mbasic.value.m_step import Theta, Weights, from_moments
from omiczoo.models.mbasic.families import NegativeBinomial
from omiczoo.models.mbasic.value.density import Parameters, Spec
from omiczoo.models.mbasic.value.mixture import FLOOR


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
            weights=as_weights(statistics.members, parameters.weights),
            own=own,
        )
        if emitting:
            updated = self._update_emission(data, updated, statistics.emitted)
        return updated, statistics.log_likelihood

    def step(self, data: Data, state: State) -> tuple[State, Array]:
        def embed(point: Parameters) -> Parameters:
            # Square roots cannot turn negative, and weigh a probability by its information.
            return jax.tree.map(jnp.sqrt, point)._replace(theta=point.theta)

        parameters, step_limit, objective = accelerate(
            partial(self.update, data, ties=state.ties),
            state.parameters,
            state.step_limit,
            embed=embed,
            project=partial(self._project, data, state.parameters),
            # Singletons' own probabilities are left out: they are many, and some belong to padding.
            leaves=lambda change: change[:-1],
        )
        return State(parameters, state.ties, step_limit), objective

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
        from omiczoo.inference.mbasic.value import lbfgs

        return lbfgs.maximise(family, theta, arguments, weights, data.limits)

    def _project(self, data: Data, start: Parameters, root: Parameters) -> Parameters:
        theta = jnp.clip(root.theta, *data.limits)
        extrapolated = Parameters(
            theta.at[:1].set(jax.lax.cummax(theta[:1], axis=2)),
            self.spec.emission.normalise_shares(root.shares**2 + FLOOR**2),
            normalise(root.profiles**2, start.profiles),
            as_weights(root.weights**2, start.weights),
            None if root.own is None else normalise(root.own**2, start.own, axis=-2),
        )
        if self.frozen:
            extrapolated = extrapolated._replace(theta=start.theta, shares=start.shares)
        return extrapolated
