"""From each gene's values to its sufficient statistics, and to the posterior of its contrasts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import erf
from jaxtyping import Array, Float, Int

from omiczoo.models.effects import density
from omiczoo.models.effects.density import Genes, Mixture

_FLAT = 1e-5  # a precision that leaves the nuisance free, and that float32 can still solve with


class Columns(NamedTuple):
    """A design."""

    adjusted: Float[Any, "samples adjusted"]
    subjects: Float[Any, "samples subjects"]  # indicators, whose effects are random
    tested: Float[Any, "samples effects"]


class Weighted(NamedTuple):
    values: Float[Any, "genes samples"]  # less what the adjusted columns explain
    weights: Float[Any, "#genes samples"]  # 0 for a missing value
    subject_ratio: Float[Any, " #genes"]  # the subjects' variance over σ²
    prior_squares: Float[Any, " genes"]
    degrees: Float[Any, " genes"]
    stratum: Int[Any, " genes"]


class Posterior(NamedTuple):
    mean: Float[Any, "genes contrasts"]
    sd: Float[Any, "genes contrasts"]
    lfsr: Float[Any, "genes contrasts"]
    estimate: Float[Any, "genes contrasts"]  # by least squares, and NaN if the gene has none
    error: Float[Any, "genes contrasts"]
    log_density: Float[Any, " genes"]
    effects: Float[Any, "genes effects"]  # their posterior mean


@jax.jit
def summarise(columns: Columns, data: Weighted) -> Genes:
    """Henderson's equations: a random effect is a nuisance with a ridge."""
    design, size = jnp.hstack(columns), columns.tested.shape[1]
    information = jnp.tensordot(data.weights, design[:, :, None] * design[:, None], 1)
    score = (data.weights * data.values) @ design
    random = jnp.arange(design.shape[1] - size) >= columns.adjusted.shape[1]
    ridge = jnp.where(random, 1 / data.subject_ratio[:, None], _FLAT)
    inverse = jnp.linalg.inv(
        information[:, :-size, :-size] + ridge[..., None] * jnp.eye(len(random))
    )
    crossed = information[:, -size:, :-size]
    nuisance = jnp.einsum("gij,gj->gi", inverse, score[:, :-size])
    squares = (data.weights * data.values**2).sum(axis=1) - (nuisance * score[:, :-size]).sum(
        axis=1
    )
    return Genes(
        information[:, -size:, -size:] - crossed @ inverse @ crossed.mT,
        score[:, -size:] - jnp.einsum("gei,gi->ge", crossed, nuisance),
        jnp.maximum(squares, 0) + data.prior_squares,
        data.degrees,
        data.stratum,
    )


@jax.jit
def posterior(
    mixture: Mixture, genes: Genes, contrasts: Float[Array, "contrasts effects"]
) -> Posterior:
    """Under each component and scale, a contrast has a t distribution."""
    dense, singles = density.spectra(mixture, genes)
    shares, log_density = density.responsibilities(mixture, genes, (dense, singles))
    degrees, learned = genes.degrees[:, None, None, None], len(mixture.covariances)

    def moments(part: density.Spectrum, share: Array, loadings: Array) -> tuple[Array, ...]:
        """Summed over the scales: the mean, the mean square, and P(positive) − P(negative)."""
        variance = density.variances(part, mixture.scales)
        left = density.unexplained(part, mixture.scales, genes) * genes.squares[:, None, None]
        mean = (variance * part.score[:, :, None]) @ loadings.mT
        spread = (variance @ (loadings**2).mT) * left[..., None] + 1e-30
        # A normal deviate with the tail of t (Hill 1970): within 0.004 of it from 4 degrees on.
        deviate = jnp.sign(mean) * jnp.sqrt((degrees - 0.5) * jnp.log1p(mean**2 / spread))
        terms = mean, mean**2 + spread / jnp.maximum(degrees - 2, 1), erf(deviate / 2**0.5)
        return tuple((share[..., None] * term).sum(axis=2) for term in terms)

    mean, square, lean = (
        x.sum(axis=1) for x in moments(dense, shares[:, :learned], contrasts @ dense.axes)
    )
    # A single has one coefficient, of which every contrast is a multiple, and many are none of it.
    multiples = mixture.directions @ contrasts.T
    signs = jnp.sign(multiples) * (jnp.abs(multiples) > 1e-5 * jnp.abs(multiples).max())
    own = moments(singles, shares[:, learned:], jnp.ones((1, 1), mean.dtype))
    mean, square = mean + own[0][..., 0] @ multiples, square + own[1][..., 0] @ multiples**2
    lean += own[2][..., 0] @ signs
    by_component = shares.sum(axis=2)
    changed = by_component[:, :learned].sum(axis=1)[:, None] + by_component[:, learned:] @ signs**2
    lfsr = jnp.clip(1 - (changed + jnp.abs(lean)) / 2, 0, 1)
    shrinkage = jnp.einsum(
        "gks,gksa->gka", shares[:, :learned], density.variances(dense, mixture.scales)
    )
    effects = jnp.einsum("gkea,gka->ge", dense.axes, shrinkage * dense.score)
    return Posterior(
        mean,
        jnp.sqrt(jnp.maximum(square - mean**2, 0)),
        lfsr,
        *_unshrunk(genes, contrasts),
        log_density,
        effects + own[0][..., 0] @ mixture.directions,
    )


def _unshrunk(genes: Genes, contrasts: Array) -> tuple[Array, Array]:
    size = contrasts.shape[1]
    inverse = jnp.linalg.inv(genes.precision + _FLAT * jnp.eye(size))
    effects, variance = (
        jnp.einsum("gef,gf->ge", inverse, genes.score),
        (contrasts @ inverse * contrasts).sum(-1),
    )
    noise = (genes.squares - (effects * genes.score).sum(axis=1)) / jnp.maximum(
        genes.degrees - size, 1
    )
    told = jnp.where(variance < 1e-2 / _FLAT * (contrasts**2).sum(axis=1) / size, 1, jnp.nan)
    return told * (effects @ contrasts.T), told * jnp.sqrt(variance * noise[:, None])
