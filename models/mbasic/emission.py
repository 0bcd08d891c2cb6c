"""State-space mapping: from each sample's values to the likelihood of each state."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from omiczoo.models.mbasic.cells import Cells, Design
from omiczoo.models.mbasic.custom import StudentT, UserFamily
from omiczoo.models.mbasic.families import (
    IMPOSSIBLE,
    BetaBinomial,
    Binomial,
    Family,
    LogNormal,
    NegativeBinomial,
    Observed,
)

FAMILIES: dict[str, Family] = {
    "lognormal": LogNormal(),
    "negbin": NegativeBinomial(),
    "binomial": Binomial(),
    "observed": Observed(),
    "student-t": StudentT(),
    "beta-binomial": BetaBinomial(),
}


@dataclass(frozen=True)
class Emission:
    """A family, with the number of `components` in each state, from the lowest state up.

    A control scales the mean of the lowest state. The higher states need a count of `minimum`.
    """

    family: Family
    components: tuple[int, ...] = (1, 1)
    covariate: Literal["control", "totals"] | None = None
    minimum: int = 0

    @property
    def states(self) -> int:
        return len(self.components)

    @property
    def mixed(self) -> bool:
        return max(self.components) > 1

    @property
    def state_of(self) -> Int[np.ndarray, " components"]:
        return np.repeat(np.arange(self.states), self.components)

    @property
    def shift(self) -> Int[np.ndarray, " components"]:
        """The least value of each component."""
        if isinstance(self.family, Observed):
            return self.state_of
        return self.minimum * (self.state_of > 0)

    def transform(self, raw: Cells, design: Design) -> Cells:
        """Put raw cells on the family's scale. A total of zero says nothing, so it is missing.

        A control x becomes log(1 + x) or 1 + x, divided by its sample's `typical` value and drawn
        towards 1 by its weight. That makes the lowest state's μ a mean like any other's.
        """
        value, exposure = raw.value, 1 if raw.exposure is None else raw.exposure
        if design.ceiling is not None:
            value = jnp.minimum(value, jnp.ceil(design.ceiling[:, None] * exposure))
        value = jnp.log1p(value / exposure) if self.family.logged else value
        if raw.covariate is None:
            return raw._replace(value=value)
        if design.typical is None:
            return raw._replace(value=jnp.where(raw.covariate > 0, value, jnp.nan))
        control, typical = raw.covariate / exposure, design.typical[:, None]
        control = jnp.log1p(control) if self.family.logged else 1 + control
        relative = jnp.where(typical > 0, control / typical, 1)
        if design.control_weight is not None:
            relative = 1 + design.control_weight[:, None] * (relative - 1)
        return Cells(jnp.where(jnp.isnan(raw.covariate), jnp.nan, value), relative, raw.exposure)

    def arguments(self, cells: Cells) -> tuple[Array, Array, Array]:
        """The value, covariate and shift that a family takes, over (samples, components, units).

        Missing cells hold a stand-in, since a NaN would spoil a gradient even when masked.
        """
        present, dtype = cells.present, cells.value.dtype

        def filled(array: Array) -> Array:
            if not isinstance(self.family, UserFamily):
                return jnp.where(present, array, 1)[:, None]
            # Only the data are known to lie in the support of a user's distribution.
            known = jnp.where(present, array, -jnp.inf).max(axis=-1, keepdims=True)
            return jnp.where(present, array, jnp.where(jnp.isfinite(known), known, 1))[:, None]

        covariate = jnp.ones((1, 1, 1), dtype)
        if self.covariate:
            covariate = filled(cells.covariate)
        if self.covariate == "control":
            covariate = jnp.where(self.state_of[:, None] == 0, covariate, 1)
        if cells.exposure is not None and not self.family.logged:
            covariate = covariate * filled(cells.exposure)
        return filled(cells.value), covariate, jnp.asarray(self.shift[:, None], dtype)

    def log_base(self, cells: Cells) -> Float[Array, " units"]:
        """The part of each unit's log-density that no parameter enters."""
        base = self.family.log_base(cells.value, cells.covariate)
        if cells.exposure is not None and self.family.logged:
            base -= jnp.log(cells.exposure)
        return jnp.where(cells.present, base, 0).sum(axis=0)

    def log_components(
        self, theta: Array, shares: Array, cells: Cells
    ) -> Float[Array, "samples components units"]:
        """Each component's log-density, weighted by its share of its state."""
        density = self.family.log_kernel(theta[..., None], *self.arguments(cells))
        density = jnp.where(cells.present[:, None], density, 0)
        return density + jnp.log(shares)[..., None] if self.mixed else density

    def log_states(self, log_components: Array) -> Float[Array, "samples states units"]:
        if not self.mixed:
            return log_components
        edges = pairwise(np.cumsum([0, *self.components]))
        parts = [jax.nn.logsumexp(log_components[:, low:high], axis=1) for low, high in edges]
        return jnp.maximum(jnp.stack(parts, axis=1), IMPOSSIBLE)

    def normalise_shares(self, amounts: Float[Array, "samples components"]) -> Array:
        same_state = self.state_of[:, None] == self.state_of
        return amounts / (amounts @ same_state.astype(amounts.dtype))

    def draw(
        self,
        key: Array,
        theta: Array,
        shares: Array,
        states: Int[Array, "samples units"],
        cells: Cells,
    ) -> Float[Array, "samples units"]:
        """Draw raw values in the given states, with the covariates of transformed `cells`."""
        component_key, value_key = jax.random.split(key)
        component = states
        if self.mixed:
            allowed = states[..., None] == self.state_of
            logits = jnp.where(allowed, jnp.log(shares)[:, None], -jnp.inf)
            component = jax.random.categorical(component_key, logits)
        covariate: Any = 1 if self.covariate is None else jnp.nan_to_num(cells.covariate)
        if self.covariate == "control":
            covariate = jnp.where(states == 0, covariate, 1)
        elif self.covariate == "totals":
            covariate = covariate.astype(int)  # as NumPyro's samplers require
        chosen = theta[:, jnp.arange(len(states))[:, None], component]
        shift = jnp.asarray(self.shift, theta.dtype)[component]
        if cells.exposure is not None and not self.family.logged:
            covariate = covariate * cells.exposure
        value = self.family.draw(value_key, chosen, covariate, shift)
        if not self.family.logged:
            return value
        return jnp.expm1(value) * (1 if cells.exposure is None else cells.exposure)


def pool_replicates(
    log_states: Float[Array, "samples states units"],
    condition: Int[Array, " samples"],
    conditions: int,
) -> tuple[Float[Array, "conditions states units"], Float[Array, " units"]]:
    """Each state's likelihood in each condition, scaled to a maximum of 1, and the log scale."""
    pooled = jax.ops.segment_sum(log_states, condition, conditions)
    peak = pooled[:, 0]
    for state in range(1, pooled.shape[1]):
        peak = jnp.maximum(peak, pooled[:, state])
    peak = jax.lax.stop_gradient(peak)
    return jnp.exp(pooled - peak[:, None]), peak.sum(axis=0)
