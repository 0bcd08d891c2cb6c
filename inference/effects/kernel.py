"""EM for the mixture, by extreme deconvolution (Bovy et al. 2011).

With the responsibilities w_gkr, and b_g's posterior under each component and scale,

    U_k = (Σ_gr w_gkr E[b b′ / σ²] / r + ν I) / (Σ_gr w_gkr + ν)

and the weights are proportional to their sums of w_gkr. The kernel takes genes that all have one
precision, so that an iteration needs one decomposition of each covariance and none for a gene.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from omiczoo.models.effects import density
from omiczoo.models.effects.density import Genes, Mixture


class Tuning(NamedTuple):
    learned: int = 4  # covariances. Twelve predict unseen replicates no better.
    scales: int = 14  # steps of about two, as fine as mash's
    least_scale: float = 0.03  # of the error's variance: a smaller effect is no change
    ridge: float = 2.0  # ν, in genes. It keeps a covariance invertible; 100 costs accuracy.
    # No change is hard to tell from the least scales, so its weight stays near its start. Half
    # makes the lists that replicate 2% shorter, and calls no fewer false signs.
    null_start: float = 0.05
    genes: int = 10_000  # that teach the prior
    tolerance: float = 2e-3  # nats for each gene: ten times the iterations predict no better


@dataclass(frozen=True)
class Kernel:
    tuning: Tuning

    def step(self, genes: Genes, mixture: Mixture) -> tuple[Mixture, Array]:
        dense, singles = density.spectra(mixture, genes)
        shares, log_density = density.responsibilities(mixture, genes, (dense, singles))
        (learned, size, _), scales, ridge = (
            mixture.covariances.shape,
            mixture.scales,
            self.tuning.ridge,
        )
        variance, axes = density.variances(dense, scales)[0], dense.axes[0]
        inverse = genes.degrees / genes.squares  # with the next line's divisor, E[1/σ²]
        weighed = (
            shares[:, :learned] * inverse[:, None, None] / density.unexplained(dense, scales, genes)
        )
        score = dense.score.transpose(1, 2, 0)  # components, axes, genes
        crossed = (weighed.transpose(1, 2, 0)[:, :, None] * score[:, None]).reshape(
            learned, -1, len(inverse)
        ) @ score.mT
        amounts = shares[:, :learned].sum(axis=0)
        moments = (
            crossed.reshape(*variance.shape, size) * variance[..., None] * variance[:, :, None]
        )
        moments += amounts[..., None, None] * variance[..., None] * jnp.eye(size)
        scatter = axes @ (moments / scales[:, None, None]).sum(axis=1) @ axes.mT
        covariances = (scatter + ridge * jnp.eye(size)) / (amounts.sum(axis=1) + ridge)[
            :, None, None
        ]

        members = jax.nn.one_hot(genes.stratum, len(mixture.weights), dtype=shares.dtype)
        counts = jnp.tensordot(members.T, shares, 1) + 1e-6
        # The singles are many, so they share their weights of scales.
        alone = counts[:, learned:]
        pooled = (
            alone.sum(2, keepdims=True)
            * alone.sum(1, keepdims=True)
            / alone.sum((1, 2), keepdims=True)
        )
        total = members.sum(axis=0) + 1  # one more gene, that does not change
        weights = counts.at[:, learned:].set(pooled) / total[:, None, None]

        eigenvalues = jnp.linalg.eigvalsh(mixture.covariances)
        penalty = ridge / 2 * (jnp.log(eigenvalues) + 1 / eigenvalues - 1).sum()
        penalty -= jnp.log(mixture.null_weight).sum()
        updated = mixture._replace(
            covariances=covariances, weights=weights, null_weight=1 - weights.sum((1, 2))
        )
        return updated, log_density.sum() - penalty


@jax.jit
def whitened(genes: Genes) -> Genes:
    """Give all genes the identity as their precision, and keep each one's test statistic."""
    values, axes = jnp.linalg.eigh(genes.precision)
    inverse_root = jnp.where(values > 1e-4, jnp.maximum(values, 1e-4) ** -0.5, 0)
    score = jnp.einsum(
        "gea,ga->ge", axes, jnp.einsum("ge,gea->ga", genes.score, axes) * inverse_root
    )
    return genes._replace(precision=jnp.eye(score.shape[1], dtype=score.dtype)[None], score=score)


def start(
    genes: Genes,
    directions: Float[np.ndarray, "singles effects"],
    strata: int,
    tuning: Tuning,
    generator: np.random.Generator,
) -> Mixture:
    """Group the strongest quarter of the whitened genes by the lines on which they lie."""
    size, lengths = genes.score.shape[1], np.linalg.norm(genes.score, axis=1) + 1e-12
    strength = lengths**2 / size / (np.maximum(genes.squares - lengths**2, 1e-9) / genes.degrees)
    strongest = np.argsort(-strength, kind="stable")[: len(lengths) // 4 + 1]
    units = genes.score[strongest] / lengths[strongest, None]
    lines = units[generator.integers(len(units), size=tuning.learned)]
    for _ in range(10):
        members = np.eye(tuning.learned)[np.abs(units @ lines.T).argmax(axis=1)]
        covariances = units.T * members.T[:, None] @ units + np.eye(size) / size
        lines = np.linalg.eigh(covariances)[1][..., -1]
    covariances *= size / np.trace(covariances, axis1=1, axis2=2)[:, None, None]
    scales = np.geomspace(
        tuning.least_scale, max(2 * np.quantile(strength, 0.999), 10), tuning.scales
    )
    shares = np.r_[
        np.full(tuning.learned, 0.8 / tuning.learned),
        np.full(len(directions), 0.2 / len(directions)),
    ]
    shares *= 1 - tuning.null_start
    weights = np.tile(shares[:, None] / tuning.scales, (strata, 1, tuning.scales))
    units = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    return Mixture(
        covariances, units * np.sqrt(size), scales, weights, np.full(strata, tuning.null_start)
    )
