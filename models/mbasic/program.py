"""MBASIC as a NumPyro program, with clusters and states summed out."""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int

from omiczoo.models.mbasic.density import Design, Parameters, Spec
from omiczoo.models.mbasic.emission import FAMILIES, Cells, Emission
from omiczoo.models.mbasic.families import Family
from omiczoo.models.mbasic.simulate import simulate

__all__ = ["program"]


def program(
    values: Float[Array, "loci samples"] | None = None,
    *,
    condition: Sequence[int],
    clusters: int,
    family: str | Family = "lognormal",
    components: Sequence[int] = (1, 1),
    min_count: int = 0,
    singletons: bool = True,
    control: Float[Array, "loci samples"] | None = None,
    totals: Float[Array, "loci samples"] | None = None,
    ties: Int[Array, "clusters conditions"] | None = None,
    centre: Any = 0.0,
    spread: Any = 2.0,
    limits: Any = (-np.inf, np.inf),
    control_mean: Float[Array, " samples"] | None = None,
    loci: int | None = None,
    subsample_size: int | None = None,
) -> None:
    """The marginal likelihood of Zuo et al. (2016), equation (3.2), under flat or weak priors.

    Weights, state probabilities and components' shares are uniform on their simplices. Each
    distribution's parameter is Normal(centre, spread) on its unconstrained scale, held within
    `limits`, and the locations of a sample are then sorted.

    Args:
        values: the data, with NaN where missing. Without them, the program draws `loci` rows.
        condition: each sample's condition, counted from 0.
        components: the number of components in each state, and so the number of states.
        singletons: whether there are integrated singletons.
        ties: within a cluster, conditions with the same number share their probabilities.
        centre, spread: they broadcast against (parameters, samples, components), as do both limits.
        control_mean: each sample's mean control on the family's scale, if it is known already.
    """
    covariate = control if totals is None else totals
    emission = Emission(
        FAMILIES[family] if isinstance(family, str) else family,
        tuple(components),
        None if covariate is None else "control" if totals is None else "totals",
        min_count,
    )
    spec = Spec(emission, "integrated" if singletons else "none")
    if control is not None and control_mean is None:
        control_mean = jnp.nanmean(jnp.log1p(control) if emission.family.logged else 1 + control, 0)
    parameters = Parameters(
        *_emission_prior(emission, len(condition), centre, spread, limits),
        *_clustering_prior(spec, clusters, max(condition) + 1, ties),
    )
    given = covariate if values is None else values
    with numpyro.plate("locus", loci if given is None else len(given), subsample_size) as rows:
        values, covariate = (x if x is None else jnp.asarray(x)[rows] for x in (values, covariate))
        design = Design(jnp.asarray(condition), control_mean)
        numpyro.sample("values", _Loci(spec, parameters, design, covariate, len(rows)), obs=values)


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
    profiles = _uniform("untied", clusters, conditions, spec.emission.states)
    if ties is not None:
        profiles = profiles[jnp.arange(clusters)[:, None], ties]
    weights = _uniform("cluster_weights", clusters) if clusters > 1 else jnp.ones(1)
    if spec.singleton_groups:
        share = numpyro.sample("singleton_share", dist.Uniform())
        nodes = _uniform("node_weights", spec.singleton_groups)
        weights = jnp.concatenate([(1 - share) * weights, share * nodes])
    return numpyro.deterministic("profiles", profiles), numpyro.deterministic("weights", weights)


def _uniform(name: str, *shape: int) -> Array:
    return numpyro.sample(name, _FlatDirichlet(jnp.ones(shape)).to_event(len(shape) - 1))


class _FlatDirichlet(dist.Dirichlet):
    """Draws by exponentials, since the gamma sampler takes seconds to compile."""

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        amounts = jax.random.exponential(key, self.shape(sample_shape))
        return amounts / amounts.sum(axis=-1, keepdims=True)


class _Loci(dist.Distribution):
    """The distribution of each locus's row of values."""

    support = dist.constraints.real_vector
    pytree_data_fields = ("parameters", "design", "covariate")
    pytree_aux_fields = ("spec",)
    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(
        self, spec: Spec, parameters: Parameters, design: Design, covariate: Any, loci: int
    ) -> None:
        self.spec, self.parameters, self.design = spec, parameters, design
        self.covariate = None if covariate is None else covariate.T.astype(float)
        super().__init__((loci,), (len(design.condition),), validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        if sample_shape:
            raise NotImplementedError("Use Predictive to draw several data sets.")
        loci = self.batch_shape[0]
        return simulate(self.spec, loci, key, self.parameters, self.design, self.covariate).values.T

    def log_prob(self, value: Any) -> Array:
        cells = Cells(value.T.astype(float), self.covariate)
        return self.spec.log_density(self.parameters, self.design, cells)
