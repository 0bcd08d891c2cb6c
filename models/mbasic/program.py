"""MBASIC as a NumPyro program, with clusters and states summed out."""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int

from omiczoo.models.mbasic.density import Parameters, Spec
from omiczoo.models.mbasic.emission import FAMILIES, Cells, Design, Emission
from omiczoo.models.mbasic.families import Family
from omiczoo.models.mbasic.pattern_program import level_prior, observe_levels
from omiczoo.models.mbasic.simplex import uniform_simplex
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
    centre: Any = None,
    spread: Any = None,
    limits: Any = (-np.inf, np.inf),
    control_mean: Float[Array, " samples"] | None = None,
    loci: int | None = None,
    subsample_size: int | None = None,
    exposure: Float[Array, "loci #samples"] | None = None,
    control_weight: Float[Array, " samples"] | None = None,
    ceiling: Float[Array, " samples"] | None = None,
    cluster_by: str = "value",
    fold_change: float = 1.5,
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
            By default, they are the family's own, which give plausible counts.
        control_mean: each sample's mean control on the family's scale, if it is known already.
        exposure: what scales each value, such as its locus's relative width.
        control_weight: how closely each sample's lowest state follows its control, from 0 to 1.
        ceiling: the most that each sample's values count as, for an exposure of 1.
        cluster_by: "pattern" gives the model of changes instead. There, `centre` and `spread` are
            those of the baselines, and `exposure` holds the depths and any effect of a control.
    """
    family = FAMILIES[family] if isinstance(family, str) else family
    covariate = control if totals is None else totals
    given = next((x for x in (values, covariate, exposure) if x is not None), None)
    plate = numpyro.plate("locus", loci if given is None else len(given), subsample_size)
    if cluster_by == "pattern":
        baseline = 4.0 if centre is None else centre, 1.0 if spread is None else spread
        levels = level_prior(clusters, max(condition) + 1, singletons, fold_change, *baseline)
        observe_levels(levels, plate, family.logged, condition, values, exposure)
        return
    usual = np.reshape(family.prior, (-1, 2)).T[..., None, None]
    centre, spread = usual[0] if centre is None else centre, usual[1] if spread is None else spread
    emission = Emission(
        family,
        tuple(components),
        None if covariate is None else "control" if totals is None else "totals",
        min_count,
    )
    spec = Spec(emission, "integrated" if singletons else "none")
    if control is not None and control_mean is None:
        rate = control if exposure is None else control / exposure
        control_mean = jnp.nanmean(jnp.log1p(rate) if family.logged else 1 + rate, 0)
    parameters = Parameters(
        *_emission_prior(emission, len(condition), centre, spread, limits),
        *_clustering_prior(spec, clusters, max(condition) + 1, ties),
    )
    with plate as rows:
        values, *known = (
            x if x is None else jnp.asarray(x)[rows] for x in (values, covariate, exposure)
        )
        design = Design(jnp.asarray(condition), control_mean, control_weight, ceiling)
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
