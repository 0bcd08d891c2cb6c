"""MBASIC (Zuo, Chen, Hewitt, Bresnick and Keleş, 2016): parameters and log-density."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from omiczoo.models.mbasic.cells import Cells, Design
from omiczoo.models.mbasic.emission import Emission, pool_replicates
from omiczoo.models.mbasic.value.mixture import Likelihood, log_groups, singleton_nodes, with_nodes


class Parameters(NamedTuple):
    """The paper's (μ, σ), v, w, and (1 − ζ)π followed by the singletons' share ζ.

    Integrated singletons spread ζ over their nodes. Free ones have their `own` p_i.
    """

    theta: Float[Any, "parameters samples components"]
    shares: Float[Any, "samples components"]
    profiles: Float[Any, "clusters conditions states"]
    weights: Float[Any, " groups"]
    own: Float[Any, "... states units"] = None


@dataclass(frozen=True)
class Spec:
    """The static choices of a model."""

    emission: Emission
    singletons: Literal["integrated", "free", "none"] = "integrated"

    @property
    def singleton_groups(self) -> int:
        if self.singletons == "integrated":
            return len(singleton_nodes(self.emission.states))
        return int(self.singletons == "free")

    def group_profiles(self, profiles: Array) -> Float[Array, "groups conditions states"]:
        return with_nodes(profiles) if self.singletons == "integrated" else profiles

    def log_joint(
        self, parameters: Parameters, likelihood: Likelihood, at_once: bool = False
    ) -> Float[Array, "groups units"]:
        """The log of each group's weight times its density, on the scale of `likelihood`."""
        density = log_groups(self.group_profiles(parameters.profiles), likelihood, at_once)
        if parameters.own is not None:
            alone = jnp.log((parameters.own * likelihood).sum(axis=1)).sum(axis=0)
            density = jnp.concatenate([density, alone[None]])
        return density + jnp.log(parameters.weights)[:, None]

    def log_density(
        self, parameters: Parameters, design: Design, raw: Cells
    ) -> Float[Array, " units"]:
        """Each unit's marginal log-likelihood: the paper's equation (3.2)."""
        emission, conditions = self.emission, parameters.profiles.shape[1]
        cells = emission.transform(raw, design)
        components = emission.log_components(parameters.theta, parameters.shares, cells)
        states = emission.log_states(components)
        likelihood, scale = pool_replicates(states, design.condition, conditions)
        joint = self.log_joint(parameters, likelihood)
        return jax.nn.logsumexp(joint, axis=0) + scale + emission.log_base(cells)

    def count_parameters(self, samples: int, free_profiles: int, clusters: int, units: int) -> int:
        """The degrees of freedom. `free_profiles` counts the distinct vectors w_jk."""
        emission, components = self.emission, sum(self.emission.components)
        per_sample = (len(emission.family.parameters) + 1) * components - emission.states
        vectors = free_profiles + (units if self.singletons == "free" else 0)
        weights = clusters + self.singleton_groups - 1
        return per_sample * samples + vectors * (emission.states - 1) + weights


def typical_control(
    emission: Emission, control: Float[np.ndarray, "samples units"]
) -> Float[np.ndarray, " samples"]:
    """Each sample's mean control, on the family's scale."""

    def mean(row: np.ndarray) -> float:
        row = row[~np.isnan(row)].astype(float)
        scaled = np.log1p(row) if emission.family.logged else 1 + row
        return float(scaled.sum() / max(len(row), 1))

    return np.array([mean(row) for row in control])
