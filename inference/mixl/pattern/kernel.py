"""The E-step for patterns, which the kernel sees as z-scores less the first of them.

A pattern u enters as (κ, t u). Its latent precision κ and length t are integrated out, which
weights its moments by E[κ²], E[κ t] and E[t²].
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from omiczoo.inference.mixl.expectation import Conditional, Quadratic
from omiczoo.inference.mixl.form import Encoded, Form, Units
from omiczoo.inference.mixl.layout import Gapped, group_genes
from omiczoo.inference.mixl.state import State
from omiczoo.inference.mixl.tuning import Tuning
from omiczoo.inference.trees import take
from omiczoo.models.mixl.gaussians import LOG_2PI, Parameters, covariance_root
from omiczoo.models.mixl.pattern.density import (
    Patterns,
    Radial,
    dimensions,
    log_sizes,
    log_uniform,
    radial_integral,
    z_scores,
)
from omiczoo.models.mixl.structure import PINNED_VARIANCE, Structure
from omiczoo.models.mixl.variant import Variant


class CompletePatterns(NamedTuple):
    features: Float[Any, "features genes"]
    background: Float[Any, " genes"]
    dimensions: Int[Any, " genes"]

    def score(self, weights: Array, leaves: Quadratic) -> tuple[Array, Radial]:
        terms = len(leaves.form)
        cross = weights[:, 1:terms] @ self.features[1:terms]
        square = -2 * weights[:, terms:] @ self.features[terms:]
        radial = radial_integral(square, cross, leaves.form[0, 0, :, None], self.dimensions, terms)
        return leaves.constant[:, None] + radial.log_integral, radial

    def sums(self, responsibilities: Array, latent: Radial, terms: int) -> Array:
        by_gene = self.features.T
        sums = [
            jnp.sum(responsibilities * latent.precision, axis=1, keepdims=True),
            responsibilities * latent.cross @ by_gene[:, 1:terms],
            responsibilities * latent.square @ by_gene[:, terms:-1],
            responsibilities @ by_gene[:, -1:],
            responsibilities.sum(axis=1, keepdims=True),
        ]
        return jnp.concatenate(sums, axis=1)

    def counts(self, sums: Array) -> Array:
        return sums[:, -1]


class GappedPatterns(NamedTuple):
    genes: Gapped
    background: Float[Any, " genes"]
    dimensions: Int[Any, " genes"]
    floating: Float[Any, " genes"]  # 1 for a gene without the first condition, its origin

    def score(self, given: Conditional) -> tuple[Array, list[Array]]:
        """The profile is κ × origin + t × direction + c × baseline. Only a floating gene has c."""

        def dot(first: Array, second: Array) -> Array:
            return jnp.sum(first * second, axis=0)

        values = self.genes.values
        term, floats = jnp.arange(len(values))[:, None], self.floating[:, None]
        origin, from_origin = given.fill(values * (term == 0))
        direction, from_direction = given.fill(values * (term > 0))
        baseline, from_baseline = given.fill(self.floating * (term > 1))
        stiffness = dot(baseline, from_baseline) + 1 - floats
        origin, direction = (
            x - baseline * dot(x, from_baseline) / stiffness for x in (origin, direction)
        )
        a, b, c = (
            dot(direction, from_direction),
            -dot(origin, from_direction),
            dot(origin, from_origin),
        )
        radial = radial_integral(a, b, c, self.dimensions[:, None], len(values))
        slope = radial.cross / radial.precision
        factors = [
            (origin + slope * direction) * jnp.sqrt(radial.precision),
            direction * jnp.sqrt(jnp.maximum(radial.square - slope * radial.cross, 0)),
            baseline / jnp.sqrt(stiffness),
        ]
        constant = given.constant - (jnp.log(stiffness) - floats * LOG_2PI) / 2
        return constant + radial.log_integral, factors


class ByPattern(Form):
    variant, complete, gapped = Patterns, CompletePatterns, GappedPatterns
    noise_bic = 0.0
    # With one covariance to search and no spikes to fall into, a narrow search ends as well.
    tuning = Tuning(
        whitening=(0.5, 1), proposals=2, beam_width=1, hope=0, luck=1, racing=3, finalists=2
    )

    def encode(self, values: np.ndarray, units: Units, variant: Variant) -> Encoded:
        seen, scores = ~np.isnan(values), z_scores(values)
        # The first condition is always 0, and so adds a constant to the kernel's density.
        log_jacobian = np.log(2 * np.pi * PINNED_VARIANCE) / 2
        log_jacobian -= log_uniform(values.shape[1])[seen.sum(axis=1)]
        background = -log_jacobian if variant.background else None
        extras = background, dimensions(seen, variant.pinned).astype(np.int32)
        grouped = group_genes(
            scores - np.nan_to_num(scores[:, :1]),
            ~seen & (np.arange(values.shape[1]) > 0),
            lambda features, rows: CompletePatterns(features, *take(extras, rows)),
            lambda genes, rows: GappedPatterns(genes, *take((*extras, 1.0 - seen[:, 0]), rows)),
        )
        return Encoded(*grouped, log_jacobian, background)

    def profiles(self, values: np.ndarray) -> np.ndarray:
        """A gene without the first condition is placed as if it had the average there."""
        shown = z_scores(values)
        shown -= np.where(np.isnan(shown[:, :1]), np.nanmean(shown[:, 0]), shown[:, :1])
        shown[:, 0] = 0
        return shown

    def units(self, centre: np.ndarray, scale: float) -> Units:
        return Units(0 * centre, 1.0)

    def pinned(self, covariance: str, constant: np.ndarray, determined: np.ndarray) -> np.ndarray:
        return determined

    def constraints(self, structure: Structure) -> int:
        """The size of each family."""
        return len(np.unique(structure.families))

    def identified(self, state: State) -> Parameters:
        """Each family in its own standard deviations."""
        parameters, structure = state.parameters, state.structure
        sizes = np.exp(log_sizes(parameters, structure.families, covariance_root(parameters)))
        variances = parameters.variances / np.where(structure.pinned, 1, sizes[:, None] ** 2)
        return parameters._replace(means=parameters.means / sizes[:, None], variances=variances)
