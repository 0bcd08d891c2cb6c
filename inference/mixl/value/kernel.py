"""The E-step for expression values, which are their own sufficient statistics."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from omiczoo.inference.mixl.expectation import Conditional, Quadratic
from omiczoo.inference.mixl.form import Encoded, Form, Units
from omiczoo.inference.mixl.layout import Gapped, group_genes
from omiczoo.inference.mixl.tuning import Tuning
from omiczoo.inference.rows import Rows
from omiczoo.inference.trees import take
from omiczoo.models.mixl.value.density import Values
from omiczoo.models.mixl.variant import Variant

_VECTOR = 8  # values in a register


class CompleteValues(NamedTuple):
    features: Float[Any, "features genes"]
    background: Float[Any, " genes"] = None
    by_gene: Float[Any, "genes padded"] = None  # the features, laid out for the second product

    def score(self, weights: Array, leaves: Quadratic) -> tuple[Array, None]:
        return weights @ self.features, None

    def sums(self, responsibilities: Array, latent: None, terms: int) -> Array:
        return responsibilities @ (self.features.T if self.by_gene is None else self.by_gene)

    def counts(self, sums: Array) -> Array:
        return sums[:, 0]


class GappedValues(NamedTuple):
    genes: Gapped
    background: Float[Any, " genes"] = None

    def score(self, given: Conditional) -> tuple[Array, list[Array]]:
        filled, gradient = given.fill(self.genes.values)
        return given.constant - jnp.sum(filled * gradient, axis=0) / 2, [filled]


class ByValue(Form):
    variant, complete, gapped = Values, CompleteValues, GappedValues
    tuning = Tuning()

    def encode(self, values: np.ndarray, units: Units, variant: Variant) -> Encoded:
        unknown = np.isnan(values)
        log_jacobian = -np.log(units.scale) * np.sum(~unknown, axis=1)
        background = variant.log_background(values) - log_jacobian if variant.background else None
        grouped = group_genes(
            (values - units.centre) / units.scale,
            unknown,
            lambda features, rows: CompleteValues(features, take(background, rows)),
            lambda genes, rows: GappedValues(genes, take(background, rows)),
        )
        return Encoded(*grouped, log_jacobian, background)

    def for_cache(self, rows: Rows) -> Rows:
        return _with_transpose(rows)


@jax.jit
def _with_transpose(rows: Rows[CompleteValues]) -> Rows[CompleteValues]:
    """A product that must transpose and pad the features itself takes twice as long."""

    def transpose(block: CompleteValues) -> CompleteValues:
        spare = -len(block.features) % _VECTOR
        return block._replace(by_gene=jnp.pad(block.features.T, ((0, 0), (0, spare))))

    return replace(rows, blocks=rows.map(transpose))
