"""The E-step: two matrix products for complete genes, and exact conditioning for the others.

A gene z enters as (1, z), so a leaf's log-density is one quadratic form, and its count, sum and
sum of squares are one matrix of moments. Each form has its own two kinds of block.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from omiczoo.inference.mixl.layout import Gapped
from omiczoo.inference.rows import Rows, sum_groups
from omiczoo.models.mixl.gaussians import LOG_2PI, Parameters
from omiczoo.models.mixl.variant import background_weight

_FEW_CONDITIONS = 8  # up to here, a matrix product for each leaf costs more to start than to do


class Statistics(NamedTuple):
    log_likelihood: Float[Array, ""]
    moments: Float[Array, "terms terms leaves"]
    counts: Float[Array, " leaves"]
    distinct: Float[Array, " leaves"]  # the count, with identical genes counted once


class Quadratic(NamedTuple):
    """log π + log N(z) = constant − (1, z)′ form (1, z) / 2."""

    form: Float[Array, "terms terms leaves"]
    constant: Float[Array, " leaves"]
    background: Float[Array, ""]  # its log weight


class Conditional(NamedTuple):
    """Of each gene's missing values given the others, under each leaf."""

    constant: Float[Array, "genes leaves"]  # of the log joint of what was observed
    covariance: Float[Array, "gaps gaps genes leaves"]
    # Vectors with their gaps at the conditional mean, and the form's gradient before that.
    fill: Callable[[Array], tuple[Array, Array]]


@runtime_checkable
class CompleteBlock(Protocol):
    features: Any
    background: Any  # its log-density, or None

    def score(self, weights: Array, leaves: Quadratic) -> tuple[Float[Array, "leaves genes"], Any]:
        """The log joint, and whatever `sums` needs of the latent variables."""

    def sums(self, responsibilities: Array, latent: Any, terms: int) -> Float[Array, "leaves sums"]:
        """Each leaf's expected sum of each feature, and perhaps more."""

    def counts(self, sums: Array) -> Float[Array, " leaves"]: ...


class GappedBlock(Protocol):
    genes: Gapped
    background: Any

    def score(self, given: Conditional) -> tuple[Float[Array, "genes leaves"], list[Array]]:
        """The log joint, and vectors whose squares and the covariance sum to E[(1, z)(1, z)′]."""


def quadratic(parameters: Parameters) -> Quadratic:
    weights, means, whitening, variances = parameters
    intercepts = -jnp.sum(whitening * means[:, None, :], axis=2, keepdims=True)
    rows = jnp.concatenate([intercepts, whitening], axis=2)
    if rows.shape[1] <= _FEW_CONDITIONS:
        pairs = zip(rows.transpose(1, 2, 0), 1 / variances.T, strict=True)
        form = reduce(jnp.add, (row[:, None] * (row * precision) for row, precision in pairs))
    else:
        form = jnp.einsum("mdi,mdj->ijm", rows / variances[:, :, None], rows)
    constant = jnp.log(weights) - jnp.sum(jnp.log(variances) + LOG_2PI, axis=1) / 2
    return Quadratic(form, constant, jnp.log(background_weight(weights)))


def expect(groups: tuple[Rows, ...], leaves: Quadratic) -> Statistics:
    def of_group(rows: Rows) -> Statistics:
        complete = isinstance(rows.blocks, CompleteBlock)
        return (_expect_complete if complete else _expect_gapped)(rows, leaves)

    return sum_groups(groups, of_group)


def log_joints(groups: tuple[Rows, ...], leaves: Quadratic) -> list[Array]:
    """For each group, log π + log N(gene | leaf) in blocks of (leaves, genes)."""

    def score(block: CompleteBlock | GappedBlock) -> Array:
        if isinstance(block, CompleteBlock):
            return block.score(_feature_weights(leaves), leaves)[0]
        return block.score(condition(block.genes, leaves))[0].T

    return [rows.map(score) for rows in groups]


def _feature_weights(leaves: Quadratic) -> Float[Array, "leaves features"]:
    first, second = np.triu_indices(len(leaves.form))
    halves = np.where(first == second, -0.5, -1).astype(leaves.form.dtype)
    weights = leaves.form[first, second].T * halves
    # An unused leaf has log π = −∞, which a matrix product may turn into NaN.
    return jnp.pad(weights, ((0, 0), (0, 1))).at[:, 0].add(jnp.maximum(leaves.constant, -1e30))


def _normalise(
    scores: Array, block: CompleteBlock | GappedBlock, leaves: Quadratic, weight: Array, axis: int
) -> tuple[Array, Array]:
    """The log-likelihood and the responsibilities (η), with padding left out of both."""
    top = scores.max(axis=axis)
    if block.background is not None:
        top = jnp.maximum(top, background := block.background + leaves.background)
    odds = jnp.exp(scores - jnp.expand_dims(top, axis))
    total = odds.sum(axis=axis)
    if block.background is not None:
        total += jnp.exp(background - top)
    return jnp.sum(weight * (top + jnp.log(total))), odds * jnp.expand_dims(weight / total, axis)


def _expect_complete(rows: Rows, leaves: Quadratic) -> Statistics:
    weights, terms = _feature_weights(leaves), len(leaves.form)

    def visit(block: CompleteBlock, weight: Array) -> tuple[Array, Array]:
        scores, latent = block.score(weights, leaves)
        log_likelihood, responsibilities = _normalise(scores, block, leaves, weight, 0)
        return log_likelihood, block.sums(responsibilities, latent, terms)

    log_likelihood, sums = rows.sum(visit)
    first, second = np.triu_indices(len(leaves.form))
    feature = np.zeros(leaves.form.shape[:2], int)
    feature[first, second] = feature[second, first] = np.arange(len(first))
    counts = rows.blocks.counts(sums)
    moments = jnp.moveaxis(sums[:, feature], 0, -1)
    return Statistics(log_likelihood, moments, counts, sums[:, len(first)])


def _expect_gapped(rows: Rows, leaves: Quadratic) -> Statistics:
    terms = len(leaves.form)

    def visit(block: GappedBlock, weight: Array) -> Statistics:
        given = condition(block.genes, leaves)
        scores, factors = block.score(given)
        log_likelihood, responsibilities = _normalise(scores, block, leaves, weight, 1)
        moments = reduce(
            jnp.add, (jnp.einsum("igm,jgm->ijm", x * responsibilities, x) for x in factors)
        )
        cell = block.genes.missing[:, None] * terms + block.genes.missing[None]
        spread = (given.covariance * responsibilities).reshape(cell.size, -1)
        moments += jax.ops.segment_sum(spread, cell.ravel(), terms**2).reshape(moments.shape)
        counts = responsibilities.sum(axis=0)
        return Statistics(log_likelihood, moments, counts, block.genes.share @ responsibilities)

    return rows.sum(visit)


def condition(genes: Gapped, leaves: Quadratic) -> Conditional:
    values, missing = genes.values, genes.missing
    real = missing > 0
    both = (real[:, None] & real[None])[..., None]
    identity = jnp.eye(len(missing), dtype=values.dtype)[:, :, None, None]
    precision = jnp.where(both, leaves.form[missing[:, None], missing[None]], identity)
    covariance, log_determinant = _invert(precision)
    covariance = jnp.where(both, covariance, 0)
    gaps = real.sum(axis=0, dtype=values.dtype)[:, None]
    constant = leaves.constant - (log_determinant - LOG_2PI * gaps) / 2
    place = (missing[:, None] == jnp.arange(len(values))[:, None])[..., None]

    def fill(vectors: Array) -> tuple[Array, Array]:
        gradient = jnp.einsum("ijm,jg->igm", leaves.form, vectors)
        guess = -jnp.sum(covariance * gradient[missing, jnp.arange(missing.shape[1])], axis=1)
        return vectors[..., None] + jnp.sum(jnp.where(place, guess[:, None], 0), axis=0), gradient

    return Conditional(constant, covariance, fill)


def _invert(matrices: Float[Array, "size size ..."]) -> tuple[Array, Array]:
    """Inverses and log-determinants by the sweep operator, as LAPACK is slow on tiny matrices."""
    position = jnp.arange(len(matrices))[:, None, None]

    def sweep(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, log_determinant = state
        here, pivot = position == step, matrix[step, step]
        row = jnp.where(here, -1, matrix[step])
        rest = jnp.where(here[:, None] | here[None], 0, matrix)
        return rest - row[:, None] * (row / pivot)[None], log_determinant + jnp.log(pivot)

    start = matrices, jnp.zeros_like(matrices[0, 0])
    swept, log_determinant = jax.lax.fori_loop(0, len(matrices), sweep, start)
    return -swept, log_determinant
