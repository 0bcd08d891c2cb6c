"""Group-lasso multinomial logit regression (Meier et al. 2008), for a table and all its folds.

    minimise  −(1/n) Σ_i Σ_c n_ic log softmax(C B′ x_i)_c + Σ_a (λ w_a + v_a) ‖B_a‖

C holds the response's contrasts, and v is a penalty that does not fall with λ. Accelerated proximal
gradient follows the solution down the penalties, until the held-out likelihood has turned. The
splits share a design, so an iteration is two matrix products for each block of rows.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from omiczoo.inference import proximal
from omiczoo.inference.runtime import COMPILER_OPTIONS

TOLERANCE = 0.1  # KKT residual, as a share of a term's penalty
MAX_ITERATIONS = 5000
_PATIENCE = 2  # penalties past the best one

Coefficients = Float[Array, "contrast split column"]  # split 0 is the whole table


class Problem(NamedTuple):
    """Padded with zeros to one of a few shapes, so that most regressions share a program."""

    design: Float[Array, "block column row"]
    training: Float[Array, "block level split row"]  # frequencies, which add up to 1 in a split
    held_out: Float[Array, "block level split row"]  # counts
    allowed: Bool[Array, "block level 1 row"]
    blocks: Int[Array, ""]  # in use
    contrasts: Float[Array, "level contrast"]
    owners: Int[Array, " column"]  # each column's term
    weights: Float[Array, " column"]  # w
    floors: Float[Array, " column"]  # v


class Path(NamedTuple):
    coefficients: Coefficients  # at the best step
    best: Int[Array, ""]
    held_out: Float[Array, "step split"]  # the log-likelihood; −∞ at a step that was not taken
    solved: Bool[Array, ""]


@partial(jax.jit, compiler_options=COMPILER_OPTIONS)
def trace(
    problem: Problem,
    start: Coefficients,
    penalties: Float[Array, " step"],
    count: Int[Array, ""],
    stops_early: Bool[Array, ""],
) -> Path:
    """Solve at the first `count` penalties, and keep the one that predicts best."""

    def unfinished(carry: tuple[Array, Array, Array, Path]) -> Array:
        step, *_, path = carry
        return (step < count) & ~(stops_early & (step > path.best + _PATIENCE))

    def advance(carry: tuple[Array, Array, Array, Path]) -> tuple[Array, Array, Array, Path]:
        step, point, curvature, path = carry
        end, solved = _solve(problem, penalties[step], point, curvature)
        scores = _over_blocks(problem, end.point, _held_out, jnp.zeros_like(path.held_out[0]))
        better = scores.sum() > path.held_out[path.best].sum()
        path = Path(
            jnp.where(better, end.point, path.coefficients),
            jnp.where(better, step, path.best),
            path.held_out.at[step].set(scores),
            path.solved & solved,
        )
        return step + 1, end.point, end.curvature, path

    scores = jnp.full((len(penalties), start.shape[1]), -jnp.inf, start.dtype)
    first = (
        jnp.int32(0),
        start,
        jnp.ones((), start.dtype),
        Path(start, jnp.int32(0), scores, jnp.bool(True)),
    )
    return jax.lax.while_loop(unfinished, advance, first)[-1]


def _solve(
    problem: Problem, penalty: Array, start: Coefficients, curvature: Array
) -> tuple[proximal.Iterate, Array]:
    sizes = penalty * problem.weights + problem.floors
    enough = jnp.maximum(
        TOLERANCE * jnp.maximum(sizes, penalty / 4), 100 * jnp.finfo(start.dtype).eps
    )
    together = (problem.owners[:, None] == problem.owners).astype(start.dtype)

    def norms(values: Coefficients) -> Float[Array, "split column"]:
        return jnp.sqrt(jnp.sum(values**2, axis=0) @ together)

    def shrink(values: Coefficients, length: Array) -> Coefficients:
        return values * (1 - length * sizes / jnp.maximum(norms(values), length * sizes))

    def gradient_at(point: Coefficients) -> Coefficients:
        return _over_blocks(problem, point, _gradient, jnp.zeros_like(point))

    def step(carry: tuple[proximal.Iterate, Array, Array]) -> tuple[proximal.Iterate, Array, Array]:
        state = proximal.step(
            carry[0], gradient_at, shrink, problem.weights.size * len(problem.contrasts)
        )
        lengths = norms(state.point)
        direction = state.point / jnp.where(lengths > 0, lengths, 1)
        residual = norms(state.gradient + sizes * direction) - jnp.where(lengths > 0, 0, sizes)
        return state, jnp.all(residual <= enough), carry[2] + 1

    state, solved, _ = jax.lax.while_loop(
        lambda carry: ~carry[1] & (carry[2] < MAX_ITERATIONS),
        step,
        (proximal.init(start, gradient_at, curvature), jnp.bool(False), jnp.int32(0)),
    )
    return state, solved


def _over_blocks(
    problem: Problem,
    point: Coefficients,
    part: Callable[[Problem, Array, Array], Array],
    zero: Array,
) -> Array:
    def add(block: Array, total: Array) -> Array:
        scores = (point.reshape(-1, point.shape[2]) @ problem.design[block]).reshape(
            *point.shape[:2], -1
        )
        logits = sum(problem.contrasts[:, k, None, None] * scores[k] for k in range(len(point)))
        return total + part(problem, block, jnp.where(problem.allowed[block], logits, -1e30))

    return jax.lax.fori_loop(0, problem.blocks, add, zero)


def _gradient(problem: Problem, block: Array, logits: Float[Array, "level split row"]) -> Array:
    training = problem.training[block]
    if len(logits) == 2:  # one exponential, and no reduction over a short axis
        excess = (training[0] + training[1]) * jax.nn.sigmoid(logits[1] - logits[0]) - training[1]
        residuals = (problem.contrasts[1, 0] - problem.contrasts[0, 0]) * excess
    else:
        excess = training.sum(axis=0) * jax.nn.softmax(logits, axis=0) - training
        residuals = problem.contrasts.T @ excess.reshape(len(logits), -1)
    products = residuals.reshape(-1, logits.shape[2]) @ problem.design[block].T
    return products.reshape(len(logits) - 1, logits.shape[1], -1)


def _held_out(problem: Problem, block: Array, logits: Float[Array, "level split row"]) -> Array:
    return jnp.sum(problem.held_out[block] * jax.nn.log_softmax(logits, axis=0), axis=(0, 2))
