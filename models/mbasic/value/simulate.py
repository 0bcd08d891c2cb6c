"""Draw loci from MBASIC."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from omiczoo.models.mbasic.cells import Cells, Design
from omiczoo.models.mbasic.value.density import Parameters, Spec


class Draw(NamedTuple):
    values: Float[Array, "samples units"]
    states: Int[Array, "conditions units"]
    cluster: Int[Array, " units"]  # from 1, with 0 for a singleton


@partial(jax.jit, static_argnums=(0, 1))
def simulate(
    spec: Spec,
    units: int,
    key: Array,
    parameters: Parameters,
    design: Design,
    covariate: Any,
    exposure: Any = None,
) -> Draw:
    """Draw units, given their raw controls or totals and their exposures, as in `Cells`."""
    group_key, state_key, value_key = jax.random.split(key, 3)
    weights, profiles = parameters.weights, spec.group_profiles(parameters.profiles)
    group = jax.random.choice(group_key, len(weights), (units,), p=weights)
    probabilities = profiles[jnp.minimum(group, len(profiles) - 1)]
    clustered = group < len(parameters.profiles)
    if parameters.own is not None:
        own = parameters.own.T[:, None]
        probabilities = jnp.where(clustered[:, None, None], probabilities, own)
    uniform = jax.random.uniform(state_key, (*probabilities.shape[:2], 1), profiles.dtype)
    states = (uniform > probabilities.cumsum(axis=-1)[..., :-1]).sum(axis=-1).T
    blank = Cells(jnp.zeros((len(design.condition), units), profiles.dtype), covariate, exposure)
    cells = spec.emission.transform(blank, design)
    values = spec.emission.draw(
        value_key, parameters.theta, parameters.shares, states[design.condition], cells
    )
    return Draw(values, states, jnp.where(clustered, group + 1, 0))
