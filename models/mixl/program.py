"""MIX_L as a NumPyro program, for one tree, one set of zeros and one covariance form."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int

from omiczoo.models.mixl.gaussians import Gaps, Parameters, find_gaps
from omiczoo.models.mixl.structure import PINNED_VARIANCE, Design, Slots, Structure, slots
from omiczoo.models.mixl.variant import Variant, background_weight

__all__ = ["program"]

# The prior mean and standard deviation of the site behind each field of Slots.
_PRIORS = {"shift": (0, 5), "slope": (0, 2), "log_spread": (-1, 2), "log_scale": (0, 2)}


class Layout(NamedTuple):
    """How the latent sites, which have no units, make the leaves' parameters."""

    slots: Slots
    sizes: tuple[int, ...]
    design: Float[np.ndarray, "conditions conditions"]
    origin: Float[np.ndarray, " conditions"]  # the coefficients of the average gene
    variant: Variant
    families: Int[np.ndarray, " leaves"]

    @property
    def spread(self) -> Float[np.ndarray, " conditions"]:
        return self.variant.spread


def make_layout(structure: Structure, design: Design, variant: Variant) -> Layout:
    places = slots(structure, design)
    sizes = tuple(int(part.max()) + 1 for part in places)
    origin = np.linalg.solve(design.matrix, variant.centre)
    return Layout(places, sizes, design.matrix, origin, variant, structure.families)


def program(
    layout: Layout,
    values: Float[Array, "genes conditions"] | None = None,
    *,
    gaps: Gaps | None = None,
    genes: int | None = None,
    subsample_size: int | None = None,
) -> None:
    """The mixture, with the cluster labels and any missing values summed out.

    `fit.program_arguments()` supplies the arguments. Without `values`, it draws `genes` genes.
    With s the conditions' standard deviations over all genes, the priors are

        weight ~ Dirichlet(1)
        coefficient = that of the average gene + shift × rms(s) / rms(its column's non-zeros)
        slope of condition d on an earlier one, j = slope × s_d / s_j
        residual standard deviation of condition d = s_d exp(log_spread + log_scale)
        shift ~ N(0, 5²)   slope ~ N(0, 2²)   log_spread ~ N(−1, 2²)   log_scale ~ N(0, 2²)

    Only scaled covariances have `log_scale`. The observed site is `expression`, in the plate
    `genes`. The sites `mean`, `whitening` and `variance` hold the result, as in `Parameters`.

    A background takes the last `weight`. With patterns, the factor `size` holds the standard
    deviation of the latent profiles near 1, and genes are drawn as z-scores.
    """
    leaves, variant = len(layout.slots.coefficients), layout.variant
    weights = jnp.ones(1)
    if (components := leaves + variant.background) > 1:
        weights = numpyro.sample("weight", dist.Dirichlet(jnp.ones(components)))[:leaves]
    shift, slope, log_spread, log_scale = map(_draw, _PRIORS, layout.sizes, layout.slots)
    spread = layout.spread
    coefficients = jnp.where(
        layout.slots.coefficients < 0, 0, layout.origin + shift * _step(layout)
    )
    relative = jnp.exp(2 * (log_spread + log_scale))
    relative = jnp.where(layout.slots.variances < 0, PINNED_VARIANCE, relative)
    parameters = Parameters(
        weights,
        numpyro.deterministic("mean", coefficients @ layout.design.T),
        numpyro.deterministic("whitening", jnp.eye(len(spread)) - slope * spread[:, None] / spread),
        numpyro.deterministic("variance", relative * spread**2),
    )
    if values is not None:
        numpyro.factor("size", variant.log_constraint(parameters, layout.families))
    if gaps is None and isinstance(values, np.ndarray):
        gaps = find_gaps(values)
    count = genes if values is None else len(values)
    with numpyro.plate("genes", count, subsample_size=subsample_size) as rows:
        if values is None:
            gaps = None
        elif subsample_size is not None:
            values = jnp.asarray(values)[rows]
            gaps = gaps and gaps._replace(pattern=jnp.asarray(gaps.pattern)[rows])
        numpyro.sample("expression", _Mixture(parameters, variant, gaps), obs=values)


def to_sites(layout: Layout, parameters: Parameters) -> dict[str, np.ndarray]:
    """The values of the latent sites that give these parameters, which must obey the layout."""
    weights, means, whitening, variances = parameters
    spread, places = layout.spread, layout.slots
    log_spread = np.log(variances / spread**2) / 2
    log_scale = np.where(places.scales < 0, 0, log_spread - log_spread[0])
    entries = (
        (np.linalg.solve(layout.design, means.T).T - layout.origin) / np.asarray(_step(layout)),
        -whitening * spread / spread[:, None],
        log_spread - log_scale,
        log_scale,
    )
    if layout.variant.background:
        # Where the background is empty, EM ends on the boundary, from which no chain can start.
        weights = np.append(weights, max(background_weight(weights), 1e-3))
        weights /= weights.sum()
    sites = {"weight": weights} if len(weights) > 1 else {}
    for name, place, entry in zip(_PRIORS, places, entries, strict=True):
        if (free := place >= 0).any():
            sites[name] = np.bincount(place[free], entry[free]) / np.bincount(place[free])
    return sites


def _step(layout: Layout) -> Float[Array, " conditions"]:
    """The change in each coefficient that moves a mean by about one standard deviation."""
    column = jnp.sum(layout.design**2, axis=0) / jnp.sum(layout.design != 0, axis=0)
    return jnp.sqrt(jnp.mean(layout.spread**2) / column)


def _draw(name: str, size: int, place: Any) -> Array:
    """Sample a site and deal it out over the leaves. A place of −1 gets zero."""
    free = (
        numpyro.sample(name, dist.Normal(*_PRIORS[name]).expand([size]).to_event()) if size else []
    )
    return jnp.append(jnp.asarray(free), 0.0)[place]


class _Mixture(dist.Distribution):
    support = dist.constraints.real_vector
    pytree_data_fields = ("parameters", "variant", "gaps")

    def __init__(self, parameters: Parameters, variant: Variant, gaps: Gaps | None) -> None:
        self.parameters, self.variant, self.gaps = parameters, variant, gaps
        super().__init__(event_shape=parameters.means.shape[1:], validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        values, _ = self.variant.sample(key, self.parameters, math.prod(sample_shape))
        return values.reshape(*sample_shape, -1)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        rows = value.reshape(-1, value.shape[-1])
        return self.variant.log_density(self.parameters, rows, self.gaps).reshape(value.shape[:-1])
