"""What the program asks of a form of MIX_L, and the background, which both forms may have."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from omiczoo.models.mixl.gaussians import Gaps, Parameters

DEGREES = 4  # ν of Student's t: the least with a finite variance and skewness


@dataclass(frozen=True)
class Variant:
    """Each form has a subclass. A background takes the genes that fit no cluster."""

    background: bool = field(default=False, metadata={"static": True})
    pinned: Any = None  # (conditions,), as in Structure
    centre: Any = None  # (conditions,), the average gene
    spread: Any = None  # (conditions,), the standard deviations over all genes

    def log_density(
        self,
        parameters: Parameters,
        values: Float[Array, "genes conditions"],
        gaps: Gaps | None = None,
    ) -> Float[Array, " genes"]:
        total = jax.nn.logsumexp(self.log_joint(parameters, values, gaps), axis=0)
        if not self.background:
            return total
        weight = jnp.log(background_weight(parameters.weights))
        return jnp.logaddexp(total, weight + self.log_background(values))

    def log_joint(
        self, parameters: Parameters, values: Array, gaps: Gaps | None
    ) -> Float[Array, "leaves genes"]:
        raise NotImplementedError

    def log_background(self, values: Any) -> Any:
        raise NotImplementedError

    def log_constraint(self, parameters: Parameters, families: np.ndarray) -> Any:
        """A log prior that holds still whatever the data cannot tell."""
        return 0.0

    def sample(
        self, key: Array, parameters: Parameters, genes: int
    ) -> tuple[Float[Array, "genes conditions"], Int[Array, " genes"]]:
        """Draw genes, and the leaf that each came from, which is −1 for the background."""
        raise NotImplementedError


def background_weight(weights: Any) -> Any:
    """What the leaves leave of 1. Never quite 0, since rounding could make it negative."""
    least = 4 * np.finfo(weights.dtype).eps
    return (1 - weights.sum(axis=-1)).clip(least)
