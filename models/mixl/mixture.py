"""The whole mixture: its leaves, of values or of patterns, and any background."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from omiczoo.models.mixl import density, pattern
from omiczoo.models.mixl.background import background_weight, log_student
from omiczoo.models.mixl.density import Gaps, Parameters


class Variant(NamedTuple):
    """How a model departs from the paper's, and the constants that it needs to."""

    pattern: bool = False
    background: bool = False
    pinned: Any = None  # (conditions,), as in Structure
    centre: Any = None  # (conditions,), the average gene
    spread: Any = None  # (conditions,), the standard deviations over all genes


def log_density(
    parameters: Parameters,
    variant: Variant,
    values: Float[Array, "genes conditions"],
    gaps: Gaps | None = None,
) -> Float[Array, " genes"]:
    if variant.pattern:
        scores = pattern.log_joint(parameters, values, gaps, variant.pinned)
    else:
        scores = density.log_joint(parameters, values, gaps)
    total = jax.nn.logsumexp(scores, axis=0)
    if not variant.background:
        return total
    background = jnp.log(background_weight(parameters.weights))
    if not variant.pattern:
        background += log_student((values - variant.centre) / variant.spread)
        background -= ~jnp.isnan(values) @ jnp.log(variant.spread)
    return jnp.logaddexp(total, background)
