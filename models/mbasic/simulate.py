"""Draw loci from MBASIC."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from omiczoo.models.mbasic.density import Parameters, Spec
from omiczoo.models.mbasic.emission import Cells, Design
from omiczoo.models.mbasic.families import NegativeBinomial
from omiczoo.models.mbasic.pattern import SCALES, Mixture, prior_weights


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


class PatternDraw(NamedTuple):
    values: Float[Array, "samples units"]
    change: Float[Array, "conditions units"]
    group: Int[Array, " units"]


@partial(jax.jit, static_argnums=0)
def simulate_patterns(
    logged: bool,
    key: Array,
    mixture: Mixture,
    baseline: Float[Array, " units"],
    condition: Int[Array, " samples"],
    scaling: Float[Array, "samples #units"],
    variance: tuple[Any, Any],
) -> PatternDraw:
    """Draw units around their baselines. On the log scale, `variance` (c, φ) means c/μ + φ."""
    group_key, change_key, value_key = jax.random.split(key, 3)
    weights, (counting, dispersion) = prior_weights(mixture).ravel(), variance
    pair = jax.random.choice(group_key, len(weights), baseline.shape, p=weights)
    group, scale = jnp.divmod(pair, len(SCALES))
    centres = mixture.centres[group].T
    scatter = jax.random.normal(change_key, centres.shape, centres.dtype)
    change = centres + jnp.asarray(SCALES, centres.dtype)[scale] * scatter
    change -= change.mean(axis=0)
    level = (baseline + change)[condition]
    if logged:
        spread = jnp.sqrt(counting / (scaling * (2 + jnp.exp(level))) + dispersion)
        level += spread * jax.random.normal(value_key, level.shape, level.dtype)
        return PatternDraw(scaling * jnp.expm1(level), change, group)
    mean = scaling * jnp.exp(level)
    theta = jnp.log(jnp.stack([mean, 1 / (dispersion + (counting - 1) / mean)]))
    return PatternDraw(NegativeBinomial().draw(value_key, theta, 1, 0), change, group)
