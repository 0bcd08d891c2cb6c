"""One sweep of the sampler for the paper's model: a partially collapsed Gibbs sampler.

1. Genes' global labels, all at once, given the local clusters (`genes.reassign`, `genes.reseat`).
2. The true profiles and the replicate variances, from their normal and gamma conditionals.
3. Global clusters' local labels, all at once (`local.relabel`).
4. With the local means integrated out: splits and merges of local clusters (Jain and Neal 2004),
   and block Gibbs moves of groups of genes (`groups.move_groups`).
5. The local means and precisions, and the hyperparameters (`updates`).

The conditionals are those of Liu et al. (2006), as is dynamic annealing, which raises the
probabilities of the genes' labels to an exponent ξ in every other sweep.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from omiczoo.inference.csimm.categorical import BLOCK
from omiczoo.inference.csimm.neighbours import BATCH, nearest_genes
from omiczoo.inference.csimm.value import genes, groups, local, replicates, start, updates
from omiczoo.inference.csimm.value.moments import cluster_prior, gene_moments
from omiczoo.inference.csimm.value.splitmerge import Tried, split_or_merge_local
from omiczoo.inference.csimm.variates import Variates, with_variates
from omiczoo.inference.mcmc import Clock, Sampler
from omiczoo.models.csimm.value.density import Parameters, Profiles, log_density

T = TypeVar("T")

# The paper's constants for dynamic annealing: ξ_min, ξ_step and p_min.
_LEAST_EXPONENT = _EXPONENT_STEP = _LEAST_NEW_SHARE = 0.01
_ANNEALED_SHARE = 0.5  # of the warm-up; the rest lets the chain cool
# Early in the warm-up, a passing surge of clusters is refused, since more room means compiling.
_SETTLING_SHARE, _SETTLING_SWEEPS = 0.25, 100
_ANCHORS = 2000  # the most genes whose neighbourhoods a chain keeps
_GROUP_WORK = 50_000  # tries of groups in a sweep × genes, since a try's cost grows with the genes


class State(NamedTuple):
    parameters: Parameters
    exponent: Float[Array, ""]  # ξ, the exponent of a heated cycle
    jumps: Int[Array, "2"]  # accepted splits and merges so far: global, local
    full: Bool[Array, ""]  # a move ran out of local slots
    neighbours: Int[Array, "anchors nearest"]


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
    period: int = 1  # sweeps between the splits and merges of local clusters
    block: int = BLOCK  # genes that are scored at once, which changes no result
    batch: int = BATCH  # and groups of genes

    def init(self, key: Array, data: Profiles, chain: int) -> State:
        generator = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        parameters = start.scattered(generator, jax.tree.map(np.asarray, data), chain)
        exponent = np.ones((), data.means.dtype)
        values = np.reshape(data.means, (len(data.means), -1))
        near = nearest_genes(values, generator.permutation(len(values))[:_ANCHORS], euclidean=True)
        return State._make([parameters, exponent, np.zeros(2, np.int32), np.array(False), near])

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
        settling = clock.sweep < jnp.maximum(_SETTLING_SHARE * clock.warmup, _SETTLING_SWEEPS)
        return state._replace(full=state.full & ~(settling & clock.warming))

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
        moved = local.relabel(
            random, profiles, parameters, moments, cold if nested else exponent, self.block
        )
        parameters, new_share = moved.parameters, new_share if nested else moved.new_share
        prior, correction = cluster_prior(profiles, parameters.hyper), None
        if self.replicated:
            moments, correction = replicates.stand_in(profiles, parameters, true)
            prior = correction.prior

        def split_or_merge() -> Tried:
            items = local.global_moments(parameters, moments)
            return split_or_merge_local(random, prior, parameters, items, correction)

        untried = Tried(parameters, jnp.int32(0), jnp.asarray(moved.full))
        parted = self._at_times(sweep, split_or_merge, untried)
        # With a try for every gene, a sweep takes twice as long and mixes no better.
        tries = max(2, min(len(true) // 3, _GROUP_WORK // len(true)))
        tried = groups.move_groups(
            random,
            prior,
            parted.parameters,
            moments,
            correction,
            state.neighbours,
            tries,
            self.batch,
        )

        if self.replicated:
            parameters = replicates.draw_clusters(random, profiles, tried.parameters)
        else:
            clusters = local.local_moments(tried.parameters, moments)
            parameters = updates.draw_clusters(random, profiles, tried.parameters, clusters)
        change = jnp.where(new_share < _LEAST_NEW_SHARE, -_EXPONENT_STEP, _EXPONENT_STEP) * heated
        return State(
            updates.draw_hyperparameters(random, profiles, parameters),
            jnp.clip(state.exponent + change, _LEAST_EXPONENT, 1),
            state.jumps + jnp.stack([tried.accepted, parted.accepted]),
            state.full | moved.full | parted.full | tried.full,
            state.neighbours,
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
            random, profiles, parameters, weights, exponent, complete, self.block
        )
        if moved.nested:
            moved = self._at_times(sweep, lambda: genes.reseat(random, moved, weights), moved)
        return moved, new_share

    def _at_times(self, sweep: Array, move: Callable[[], T], otherwise: T) -> T:
        if self.period == 1:
            return move()
        return jax.lax.cond(sweep % self.period == 0, move, lambda: otherwise)
