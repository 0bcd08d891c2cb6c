"""The E-step: two matrix products for complete genes, and exact conditioning for the others.

A gene z enters as (1, z), so a leaf's log-density is one quadratic form, and its count, sum and
sum of squares are one matrix of moments.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from omiczoo.inference.mixl.layout import Complete, Gapped
from omiczoo.inference.rows import Rows, sum_groups
from omiczoo.models.mixl.density import LOG_2PI, Parameters

_FEW_CONDITIONS = 8  # up to here, a matrix product for each leaf costs more to start than to do


class Statistics(NamedTuple):
    log_likelihood: Float[Array, ""]
    moments: Float[Array, "terms terms leaves"]
    distinct: Float[Array, " leaves"]  # the count, with identical genes counted once


class Quadratic(NamedTuple):
    """log π + log N(z) = constant − (1, z)′ form (1, z) / 2."""

    form: Float[Array, "terms terms leaves"]
    constant: Float[Array, " leaves"]


def quadratic(parameters: Parameters) -> Quadratic:
    weights, means, whitening, variances = parameters
    intercepts = -jnp.sum(whitening * means[:, None, :], axis=2, keepdims=True)
    rows = jnp.concatenate([intercepts, whitening], axis=2)
    if rows.shape[1] <= _FEW_CONDITIONS:
        pairs = zip(rows.transpose(1, 2, 0), 1 / variances.T, strict=True)
        form = reduce(jnp.add, (row[:, None] * (row * precision) for row, precision in pairs))
    else:
        form = jnp.einsum("mdi,mdj->ijm", rows / variances[:, :, None], rows)
    return Quadratic(form, jnp.log(weights) - jnp.sum(jnp.log(variances) + LOG_2PI, axis=1) / 2)


def expect(groups: tuple[Rows, ...], leaves: Quadratic) -> Statistics:
    def of_group(rows: Rows) -> Statistics:
        complete = isinstance(rows.blocks, Complete)
        return (_expect_complete if complete else _expect_gapped)(rows, leaves)

    return sum_groups(groups, of_group)


def log_joints(groups: tuple[Rows, ...], leaves: Quadratic) -> list[Array]:
    """For each group, log π + log N(gene | leaf) in blocks of (leaves, genes)."""

    def score(block: Complete | Gapped) -> Array:
        if isinstance(block, Complete):
            return _feature_weights(leaves) @ block.features
        return _condition(block, leaves)[0].T

    return [rows.map(score) for rows in groups]


def _feature_weights(leaves: Quadratic) -> Float[Array, "leaves features"]:
    first, second = np.triu_indices(len(leaves.form))
    halves = np.where(first == second, -0.5, -1).astype(leaves.form.dtype)
    weights = leaves.form[first, second].T * halves
    # An unused leaf has log π = −∞, which a matrix product may turn into NaN.
    return jnp.pad(weights, ((0, 0), (0, 1))).at[:, 0].add(jnp.maximum(leaves.constant, -1e30))


def _normalise(scores: Array, weight: Array, axis: int) -> tuple[Array, Array]:
    """The log-likelihood and the responsibilities (η), with padding left out of both."""
    top = scores.max(axis=axis)
    odds = jnp.exp(scores - jnp.expand_dims(top, axis))
    total = odds.sum(axis=axis)
    return jnp.sum(weight * (top + jnp.log(total))), odds * jnp.expand_dims(weight / total, axis)


def _expect_complete(rows: Rows, leaves: Quadratic) -> Statistics:
    weights = _feature_weights(leaves)

    def visit(block: Complete, weight: Array) -> tuple[Array, Array]:
        log_likelihood, responsibilities = _normalise(weights @ block.features, weight, 0)
        by_gene = block.features.T if block.by_gene is None else block.by_gene
        return log_likelihood, responsibilities @ by_gene

    log_likelihood, sums = rows.sum(visit)
    first, second = np.triu_indices(len(leaves.form))
    feature = np.zeros(leaves.form.shape[:2], int)
    feature[first, second] = feature[second, first] = np.arange(len(first))
    return Statistics(log_likelihood, jnp.moveaxis(sums[:, feature], 0, -1), sums[:, len(first)])


def _expect_gapped(rows: Rows, leaves: Quadratic) -> Statistics:
    terms = len(leaves.form)

    def visit(block: Gapped, weight: Array) -> Statistics:
        scores, filled, uncertainty = _condition(block, leaves)
        log_likelihood, responsibilities = _normalise(scores, weight, 1)
        moments = jnp.einsum("igm,jgm->ijm", filled * responsibilities, filled)
        cell = block.missing[:, None] * terms + block.missing[None]
        spread = (uncertainty * responsibilities).reshape(cell.size, -1)
        moments += jax.ops.segment_sum(spread, cell.ravel(), terms**2).reshape(moments.shape)
        return Statistics(log_likelihood, moments, block.share @ responsibilities)

    return rows.sum(visit)


def _condition(
    block: Gapped, leaves: Quadratic
) -> tuple[
    Float[Array, "genes leaves"],
    Float[Array, "terms genes leaves"],
    Float[Array, "gaps gaps genes leaves"],
]:
    """Score what was observed, and give the conditional mean and covariance of what was not."""
    values, missing, _ = block
    real = missing > 0
    both = (real[:, None] & real[None])[..., None]
    identity = jnp.eye(len(missing), dtype=values.dtype)[:, :, None, None]
    precision = jnp.where(both, leaves.form[missing[:, None], missing[None]], identity)
    covariance, log_determinant = _invert(precision)
    covariance = jnp.where(both, covariance, 0)
    gradient = jnp.einsum("ijm,jg->igm", leaves.form, values)
    pull = gradient[missing, jnp.arange(missing.shape[1])]
    guess = -jnp.sum(covariance * pull, axis=1)
    energy = jnp.sum(gradient * values[..., None], axis=0) + jnp.sum(guess * pull, axis=0)
    energy += log_determinant - LOG_2PI * real.sum(axis=0, dtype=values.dtype)[:, None]
    place = (missing[:, None] == jnp.arange(len(values))[:, None])[..., None]
    filled = values[..., None] + jnp.sum(jnp.where(place, guess[:, None], 0), axis=0)
    return leaves.constant - energy / 2, filled, covariance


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
