"""What both forms of MBASIC observe."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int


class Cells(NamedTuple):
    """Measurements, NaN where missing, each with its control or total if the model has one.

    An `exposure`, such as a locus's relative width, scales a value. It may have a single row.
    """

    value: Float[Any, "samples units"]
    covariate: Float[Any, "samples units"] = None
    exposure: Float[Any, "#samples units"] = None

    @property
    def present(self) -> Bool[Array, "samples units"]:
        return ~jnp.isnan(self.value)


class Design(NamedTuple):
    """What is fixed for each sample before EM. All but its condition may be absent."""

    condition: Int[Any, " samples"]
    typical: Float[Any, " samples"] | None = None  # its mean control, on the family's scale
    control_weight: Float[Any, " samples"] | None = None  # absent in the paper's model, which has 1
    ceiling: Float[Any, " samples"] | None = None  # of a value over its exposure
