"""One sweep of the CSIMM sampler: the order of its moves, annealing, and room to grow."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from omiczoo.inference.csimm import genes, local, replicates, start, updates
from omiczoo.inference.csimm.moments import Prior, cluster_prior, gene_moments
from omiczoo.inference.csimm.splitmerge import Tried, split_or_merge_global, split_or_merge_local
from omiczoo.inference.csimm.variates import Variates, with_variates
from omiczoo.inference.mcmc import Clock, Sampler
from omiczoo.models.csimm.density import Parameters, Profiles, log_density

T = TypeVar("T")

# The paper's constants for dynamic annealing: ξ_min, ξ_step and p_min.
_LEAST_EXPONENT = _EXPONENT_STEP = _LEAST_NEW_SHARE = 0.01
_ANNEALED_SHARE = 0.5  # of the warm-up; the rest lets the chain cool
_SETTLING_SHARE = 0.25  # of the warm-up, in which a passing surge of clusters is simply refused


class State(NamedTuple):
    parameters: Parameters
    exponent: Float[Array, ""]  # ξ, the exponent of a heated cycle
    jumps: Int[Array, "2"]  # accepted splits and merges so far: global, local
    full: Bool[Array, ""]  # a move ran out of local slots


class Draw(NamedTuple):
    parameters: Parameters  # with the bulky arrays in fewer bytes, and no noise without replicates
    log_joint: Float[Array, ""]
    exponent: Float[Array, ""]
    jumps: Int[Array, "2"]


@dataclass(frozen=True)
class CSIMMSampler(Sampler):
    missing: bool = False  # whether the data have gaps
    replicated: bool = False  # and any replicates
    annealing: str = "warmup"
    period: int = 1  # sweeps between splits and merges

    def init(self, key: Array, data: Profiles, chain: int) -> State:
        generator = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        parameters = start.scattered(generator, jax.tree.map(np.asarray, data), chain)
        exponent = np.ones((), data.means.dtype)
        return State._make([parameters, exponent, np.zeros(2, np.int32), np.array(False)])

    def step(self, key: Array, data: Profiles, state: State, clock: Clock) -> State:
        # Heated and cold cycles alternate, and a kept draw always follows a cold one.
        heated = ((clock.sweep - clock.warmup) % 2 == 0) & (self.annealing != "off")
        if self.annealing == "warmup":
            heated &= clock.sweep < _ANNEALED_SHARE * clock.warmup
        state = with_variates(
            key,
            data.means.dtype,
            lambda random: self._sweep(random, data, state, clock.sweep, heated),
        )
        return state._replace(full=state.full & (clock.sweep >= _SETTLING_SHARE * clock.warmup))

    def observe(self, data: Profiles, state: State) -> Draw:
        parameters = state.parameters
        kept = parameters._replace(
            local_labels=parameters.local_labels.astype(jnp.int16),
            means=parameters.means.astype(jnp.float32),
            precisions=parameters.precisions.astype(jnp.float32),
            noise=parameters.noise[: None if self.replicated else 0].astype(jnp.float32),
        )
        return Draw(kept, log_density(data, parameters), state.exponent, state.jumps)

    def resize(self, data: Profiles, before: State, after: State) -> State | None:
        return before._replace(parameters=start.enlarged(before.parameters)) if after.full else None

    def _sweep(
        self, random: Variates, profiles: Profiles, state: State, sweep: Array, heated: Array
    ) -> State:
        nested, complete = state.parameters.nested, not (self.missing or self.replicated)
        # Annealing flattens the choice that genes make, which without contexts is the local one.
        exponent, cold = jnp.where(heated, state.exponent, 1), jnp.ones_like(state.exponent)
        parameters = state.parameters
        if nested or not complete:
            parameters, new_share = self._move_genes(random, profiles, parameters, sweep, exponent)

        true = profiles.means
        if not complete:
            true = replicates.draw_true_profiles(random, profiles, parameters)
        if self.replicated:
            parameters = replicates.draw_noise(random, profiles, parameters, true)
        moments = gene_moments(profiles, true)

        # From here the local means are integrated out, until they are drawn again below.
        moved = local.relabel(random, profiles, parameters, moments, cold if nested else exponent)
        parameters, new_share = moved.parameters, new_share if nested else moved.new_share
        prior, correct = cluster_prior(profiles, parameters.hyper), None
        if self.replicated:
            prior, moments, correct = replicates.stand_in(profiles, parameters, true)
        tried = self._split_and_merge(random, prior, parameters, moments, correct, sweep)

        if self.replicated:
            parameters = replicates.draw_clusters(random, profiles, tried.parameters)
        else:
            clusters = local.local_moments(tried.parameters, moments)
            parameters = updates.draw_clusters(random, profiles, tried.parameters, clusters)
        change = jnp.where(new_share < _LEAST_NEW_SHARE, -_EXPONENT_STEP, _EXPONENT_STEP) * heated
        return State(
            updates.draw_hyperparameters(random, profiles, parameters),
            jnp.clip(state.exponent + change, _LEAST_EXPONENT, 1),
            state.jumps + tried.accepted,
            state.full | moved.full | tried.full,
        )

    def _move_genes(
        self,
        random: Variates,
        profiles: Profiles,
        parameters: Parameters,
        sweep: Array,
        exponent: Array,
    ) -> tuple[Parameters, Array]:
        weights = genes.draw_local_weights(random, parameters)
        complete = not (self.missing or self.replicated)
        moved, new_share, _ = genes.reassign(
            random, profiles, parameters, weights, exponent, complete
        )
        if moved.nested:
            moved = self._at_times(sweep, lambda: genes.reseat(random, moved, weights), moved)
        return moved, new_share

    def _split_and_merge(
        self,
        random: Variates,
        prior: Prior,
        parameters: Parameters,
        moments: Array,
        correct: replicates.Correction | None,
        sweep: Array,
    ) -> Tried:
        def both() -> Tried:
            items = local.global_moments(parameters, moments)
            first = split_or_merge_local(random, prior, parameters, items, correct)
            if not parameters.nested:
                return first._replace(accepted=jnp.stack([first.accepted, first.accepted]))
            last = split_or_merge_global(random, prior, first.parameters, moments, items, correct)
            accepted = jnp.stack([last.accepted, first.accepted])
            return Tried(last.parameters, accepted, first.full | last.full)

        return self._at_times(
            sweep, both, Tried(parameters, jnp.zeros(2, jnp.int32), jnp.array(False))
        )

    def _at_times(self, sweep: Array, move: Callable[[], T], otherwise: T) -> T:
        if self.period == 1:
            return move()
        return jax.lax.cond(sweep % self.period == 0, move, lambda: otherwise)
