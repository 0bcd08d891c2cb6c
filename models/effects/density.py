"""Each gene's effects, under a mixture prior that all genes share (after Urbut et al. 2019).

A gene's log values are y = Zγ + Xb + e, with e ~ N(0, σ² W⁻¹) for known weights W. The nuisance γ
has a flat prior, and σ² a scaled inverse χ² one (Smyth 2004). The effects b are 0, or else
N(0, σ² r U_k), for a scale r from a grid and a covariance U_k. That is either learned, or has rank
one, for a change in one condition alone. The weights of all these depend on the gene's stratum of
abundance. γ, σ² and b are all summed out exactly, so errors have the tails of a t distribution.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int


class Mixture(NamedTuple):
    covariances: Float[Any, "learned effects effects"]
    directions: Float[Any, "singles effects"]  # u, for a covariance u u′
    scales: Float[Any, " scales"]
    weights: Float[Any, "strata learned+singles scales"]
    null_weight: Float[Any, " strata"]


class Genes(NamedTuple):
    """Sufficient statistics, with the nuisance projected out."""

    precision: Float[Any, "#genes effects effects"]  # X′WX
    score: Float[Any, "genes effects"]  # X′Wy
    squares: Float[Any, " genes"]  # y′Wy, and the prior's sum of squares
    degrees: Float[Any, " genes"]  # likewise
    stratum: Int[Any, " genes"]


class Spectrum(NamedTuple):
    """Axes along which both a component's prior and a gene's likelihood are independent."""

    information: Float[Array, "#genes components axes"]  # per unit of the prior's variance
    score: Float[Array, "genes components axes"]
    axes: Float[Array, "#genes components effects axes"]


def spectra(mixture: Mixture, genes: Genes) -> tuple[Spectrum, Spectrum]:
    """Of the learned components and of the singles. One decomposition serves every scale."""
    roots, singles = jnp.linalg.cholesky(mixture.covariances), mixture.directions
    information, turn = jnp.linalg.eigh(roots.mT @ genes.precision[:, None] @ roots)
    axes = roots @ turn
    along = jnp.einsum("ce,gef,cf->gc", singles, genes.precision, singles)
    return (
        Spectrum(jnp.maximum(information, 0), jnp.einsum("ge,gkea->gka", genes.score, axes), axes),
        Spectrum(along[..., None], (genes.score @ singles.T)[..., None], singles[None, ..., None]),
    )


def variances(spectrum: Spectrum, scales: Array) -> Float[Array, "#genes components scales axes"]:
    """The posterior variance along each axis, in units of σ²."""
    return scales[:, None] / (1 + scales[:, None] * spectrum.information[:, :, None])


def unexplained(spectrum: Spectrum, scales: Array, genes: Genes) -> Array:
    """The share of the squares that each component, at each scale, leaves to the noise."""
    explained = jnp.einsum("gksa,gka->gks", variances(spectrum, scales), spectrum.score**2)
    return jnp.maximum(1 - explained / genes.squares[:, None, None], 1e-12)


def responsibilities(
    mixture: Mixture, genes: Genes, parts: tuple[Spectrum, ...]
) -> tuple[Float[Array, "genes components scales"], Float[Array, " genes"]]:
    """What they lack of 1 belongs to no change. Also returns the log-density."""

    def log_factor(part: Spectrum) -> Array:
        spread = jnp.log1p(mixture.scales[:, None] * part.information[:, :, None]).sum(axis=-1)
        left = jnp.log(unexplained(part, mixture.scales, genes))
        return -(spread + genes.degrees[:, None, None] * left) / 2

    joint = jnp.concatenate([log_factor(part) for part in parts], axis=1)
    joint += jnp.log(mixture.weights)[genes.stratum]
    changing = jax.nn.logsumexp(joint, axis=(1, 2))
    total = jnp.logaddexp(changing, jnp.log(mixture.null_weight)[genes.stratum])
    return jnp.exp(joint - total[:, None, None]), total


def log_density(mixture: Mixture, genes: Genes) -> Float[Array, " genes"]:
    """Relative to that of no change, which no parameter enters: the log Bayes factor."""
    return responsibilities(mixture, genes, spectra(mixture, genes))[1]
