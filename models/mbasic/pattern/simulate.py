"""Draw loci that change around their baselines."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from omiczoo.models.mbasic.families import NegativeBinomial
from omiczoo.models.mbasic.pattern.density import SCALES, Mixture, prior_weights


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
