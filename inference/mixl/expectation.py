"""The E-step: two matrix products for complete genes, and exact conditioning for the others.

A gene z enters as (1, z), so a leaf's log-density is one quadratic form, and its count, sum and
sum of squares are one matrix of moments. A pattern u enters as (κ, t u). Its latent precision κ
and length t are integrated out, which weights its moments by E[κ²], E[κ t] and E[t²].
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from omiczoo.inference.mixl.layout import Complete, Gapped
from omiczoo.inference.rows import Rows, sum_groups
from omiczoo.models.mixl.background import background_weight
from omiczoo.models.mixl.density import LOG_2PI, Parameters
from omiczoo.models.mixl.pattern import radial_integral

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
        complete = isinstance(rows.blocks, Complete)
        return (_expect_complete if complete else _expect_gapped)(rows, leaves)

    return sum_groups(groups, of_group)


def log_joints(groups: tuple[Rows, ...], leaves: Quadratic) -> list[Array]:
    """For each group, log π + log N(gene | leaf) in blocks of (leaves, genes)."""

    def score(block: Complete | Gapped) -> Array:
        if isinstance(block, Complete):
            return _score_complete(block, _feature_weights(leaves), leaves)[0]
        return _condition(block, leaves)[0].T

    return [rows.map(score) for rows in groups]


def _feature_weights(leaves: Quadratic) -> Float[Array, "leaves features"]:
    first, second = np.triu_indices(len(leaves.form))
    halves = np.where(first == second, -0.5, -1).astype(leaves.form.dtype)
    weights = leaves.form[first, second].T * halves
    # An unused leaf has log π = −∞, which a matrix product may turn into NaN.
    return jnp.pad(weights, ((0, 0), (0, 1))).at[:, 0].add(jnp.maximum(leaves.constant, -1e30))


def _normalise(
    scores: Array, block: Complete | Gapped, leaves: Quadratic, weight: Array, axis: int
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


def _score_complete(block: Complete, weights: Array, leaves: Quadratic) -> tuple[Array, ...]:
    """The log joint of each leaf and gene and, for patterns, E[κ²], E[κ t] and E[t²]."""
    if block.dimensions is None:
        return (weights @ block.features,)
    terms = len(leaves.form)
    cross = weights[:, 1:terms] @ block.features[1:terms]
    square = -2 * weights[:, terms:] @ block.features[terms:]
    origin = leaves.form[0, 0, :, None]
    radial, *moments = radial_integral(square, cross, origin, block.dimensions, terms)
    return leaves.constant[:, None] + radial, *moments


def _expect_complete(rows: Rows, leaves: Quadratic) -> Statistics:
    weights, terms = _feature_weights(leaves), len(leaves.form)

    def visit(block: Complete, weight: Array) -> tuple[Array, Array]:
        scores, *expected = _score_complete(block, weights, leaves)
        log_likelihood, responsibilities = _normalise(scores, block, leaves, weight, 0)
        by_gene = block.features.T if block.by_gene is None else block.by_gene
        if not expected:
            return log_likelihood, responsibilities @ by_gene
        sums = [
            jnp.sum(responsibilities * expected[0], axis=1, keepdims=True),
            responsibilities * expected[1] @ by_gene[:, 1:terms],
            responsibilities * expected[2] @ by_gene[:, terms:-1],
            responsibilities @ by_gene[:, -1:],
            responsibilities.sum(axis=1, keepdims=True),
        ]
        return log_likelihood, jnp.concatenate(sums, axis=1)

    log_likelihood, sums = rows.sum(visit)
    first, second = np.triu_indices(len(leaves.form))
    feature = np.zeros(leaves.form.shape[:2], int)
    feature[first, second] = feature[second, first] = np.arange(len(first))
    counts = sums[:, 0 if rows.blocks.dimensions is None else -1]
    moments = jnp.moveaxis(sums[:, feature], 0, -1)
    return Statistics(log_likelihood, moments, counts, sums[:, len(first)])


def _expect_gapped(rows: Rows, leaves: Quadratic) -> Statistics:
    terms = len(leaves.form)

    def visit(block: Gapped, weight: Array) -> Statistics:
        scores, factors, uncertainty = _condition(block, leaves)
        log_likelihood, responsibilities = _normalise(scores, block, leaves, weight, 1)
        moments = reduce(
            jnp.add, (jnp.einsum("igm,jgm->ijm", x * responsibilities, x) for x in factors)
        )
        cell = block.missing[:, None] * terms + block.missing[None]
        spread = (uncertainty * responsibilities).reshape(cell.size, -1)
        moments += jax.ops.segment_sum(spread, cell.ravel(), terms**2).reshape(moments.shape)
        counts = responsibilities.sum(axis=0)
        return Statistics(log_likelihood, moments, counts, block.share @ responsibilities)

    return rows.sum(visit)


def _condition(
    block: Gapped, leaves: Quadratic
) -> tuple[
    Float[Array, "genes leaves"],
    list[Float[Array, "terms genes leaves"]],
    Float[Array, "gaps gaps genes leaves"],
]:
    """Score what was observed, and give the conditional moments of what was not.

    The expected square of (1, z) is the sum of the listed vectors' squares, plus the covariance.
    """
    values, missing = block.values, block.missing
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
        """The vectors with their gaps at the conditional mean, and the form's gradient before."""
        gradient = jnp.einsum("ijm,jg->igm", leaves.form, vectors)
        guess = -jnp.sum(covariance * gradient[missing, jnp.arange(missing.shape[1])], axis=1)
        return vectors[..., None] + jnp.sum(jnp.where(place, guess[:, None], 0), axis=0), gradient

    def dot(first: Array, second: Array) -> Array:
        return jnp.sum(first * second, axis=0)

    if block.dimensions is None:
        filled, gradient = fill(values)
        return constant - dot(filled, gradient) / 2, [filled], covariance

    # The profile is κ × origin + t × direction + c × baseline, where c = 0 unless the gene floats.
    term, floats = jnp.arange(len(values))[:, None], block.floating[:, None]
    origin, from_origin = fill(values * (term == 0))
    direction, from_direction = fill(values * (term > 0))
    baseline, from_baseline = fill(block.floating * (term > 1))
    stiffness = dot(baseline, from_baseline) + 1 - floats
    origin, direction = (
        x - baseline * dot(x, from_baseline) / stiffness for x in (origin, direction)
    )
    a, b, c = dot(direction, from_direction), -dot(origin, from_direction), dot(origin, from_origin)
    radial = radial_integral(a, b, c, block.dimensions[:, None], len(values))
    slope = radial.cross / radial.precision
    factors = [
        (origin + slope * direction) * jnp.sqrt(radial.precision),
        direction * jnp.sqrt(jnp.maximum(radial.square - slope * radial.cross, 0)),
        baseline / jnp.sqrt(stiffness),
    ]
    constant -= (jnp.log(stiffness) - floats * LOG_2PI) / 2
    return constant + radial.log_integral, factors, covariance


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
