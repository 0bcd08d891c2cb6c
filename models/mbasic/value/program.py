"""The NumPyro program's sites for values. Clusters and states are summed out."""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array

from omiczoo.models.mbasic.cells import Cells, Design
from omiczoo.models.mbasic.emission import Emission
from omiczoo.models.mbasic.simplex import uniform_simplex
from omiczoo.models.mbasic.value.density import Parameters, Spec
from omiczoo.models.mbasic.value.simulate import simulate


def parameter_prior(
    spec: Spec,
    condition: Sequence[int],
    clusters: int,
    ties: Any,
    centre: Any,
    spread: Any,
    limits: Any,
) -> Parameters:
    usual = np.reshape(spec.emission.family.prior, (-1, 2)).T[..., None, None]
    centre, spread = usual[0] if centre is None else centre, usual[1] if spread is None else spread
    return Parameters(
        *_emission_prior(spec.emission, len(condition), centre, spread, limits),
        *_clustering_prior(spec, clusters, max(condition) + 1, ties),
    )


def observe(
    spec: Spec, parameters: Parameters, design: Design, plate: Any, by_locus: Cells
) -> None:
    with plate as rows:
        values, *known = (x if x is None else jnp.asarray(x)[rows] for x in by_locus)
        numpyro.sample("values", _Loci(spec, parameters, design, known, len(rows)), obs=values)


def _emission_prior(
    emission: Emission, samples: int, centre: Any, spread: Any, limits: Any
) -> tuple[Array, Array]:
    shape = len(emission.family.parameters), samples, len(emission.state_of)
    theta, shares = jnp.zeros(shape), jnp.ones(shape[1:])
    if emission.family.parameters:
        theta = centre + spread * numpyro.sample(
            "standardised", dist.Normal().expand(shape).to_event()
        )
        theta = jnp.clip(theta.at[0].set(jnp.sort(theta[0], axis=-1)), limits[0], limits[1])
        if emission.minimum:
            theta = theta.at[0].max(jnp.log(emission.shift + 1e-3))
        numpyro.deterministic("theta", theta)
    if emission.mixed:
        amounts = numpyro.sample("amounts", dist.Exponential().expand(shape[1:]).to_event())
        shares = numpyro.deterministic("shares", emission.normalise_shares(amounts))
    return theta, shares


def _clustering_prior(spec: Spec, clusters: int, conditions: int, ties: Any) -> tuple[Array, Array]:
    profiles = uniform_simplex("untied", clusters, conditions, spec.emission.states)
    if ties is not None:
        profiles = profiles[jnp.arange(clusters)[:, None], ties]
    weights = uniform_simplex("cluster_weights", clusters) if clusters > 1 else jnp.ones(1)
    if spec.singleton_groups:
        share = numpyro.sample("singleton_share", dist.Uniform())
        nodes = uniform_simplex("node_weights", spec.singleton_groups)
        weights = jnp.concatenate([(1 - share) * weights, share * nodes])
    return numpyro.deterministic("profiles", profiles), numpyro.deterministic("weights", weights)


class _Loci(dist.Distribution):
    """The distribution of each locus's row of values."""

    support = dist.constraints.real_vector
    pytree_data_fields = ("parameters", "design", "known")
    pytree_aux_fields = ("spec",)
    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(
        self, spec: Spec, parameters: Parameters, design: Design, known: Sequence[Any], loci: int
    ) -> None:
        self.spec, self.parameters, self.design = spec, parameters, design
        self.known = [x if x is None else x.T.astype(float) for x in known]  # as in `Cells`
        super().__init__((loci,), (len(design.condition),), validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        if sample_shape:
            raise NotImplementedError("Use Predictive to draw several data sets.")
        loci = self.batch_shape[0]
        return simulate(self.spec, loci, key, self.parameters, self.design, *self.known).values.T

    def log_prob(self, value: Any) -> Array:
        cells = Cells(value.T.astype(float), *self.known)
        return self.spec.log_density(self.parameters, self.design, cells)
