"""How a fit of format 2 assigns loci: by the nearest centre, and not by its mixture's groups."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from omiczoo.models.mbasic.pattern.density import LEVEL, SINGLETON

_PROBIT = 1.702  # the logistic curve with this slope is within 0.01 of the normal one


class VoronoiCells(NamedTuple):
    centres: Float[Any, "clusters+1 conditions"]  # the last is no change
    used: Bool[Any, " clusters+1"]
    wide_are_singletons: Any  # the members of the mixture's wide group
    strays_are_singletons: Any  # changed loci that are nearest to no change
    level_in_clusters: Any  # whether a locus that is level throughout can be in a cluster

    def membership(
        self, groups: Array, mean: Array, variance: Array, states: Array
    ) -> Float[Array, "groups units"]:
        """The probability that the true pattern is nearest each centre."""
        centres, steady = self.centres, (states.argmax(axis=1) == LEVEL).all(axis=0)
        origin = (np.arange(len(centres)) == len(centres) - 1)[:, None]
        eligible = jnp.where(
            origin, steady | self.strays_are_singletons, ~steady | self.level_in_clusters
        )
        nearness = jnp.einsum("ck,gku->gcu", centres, mean) - (centres**2).sum(axis=1)[:, None] / 2
        nearness = jnp.where(eligible & self.used[:, None], nearness, -1e20)
        apart = jnp.sqrt(((centres[:, None] - centres) ** 2).sum(axis=-1) + 1e-12)
        error = (
            apart[nearness.argmax(axis=1)].swapaxes(1, 2) * jnp.sqrt(variance.mean(axis=1))[:, None]
        )
        margin = nearness - nearness.max(axis=1, keepdims=True)
        alone = jnp.where(self.wide_are_singletons & ~steady, groups[SINGLETON], 0)
        inside = groups.at[SINGLETON].add(-alone)[:, None]
        nearest = (inside * jax.nn.softmax(_PROBIT * margin / error, axis=1)).sum(axis=0)
        last = jnp.stack([nearest[-1] * steady, nearest[-1] * ~steady + alone])
        return jnp.minimum(jnp.concatenate([nearest[:-1], last]), 1)
