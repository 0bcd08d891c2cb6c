"""One penalised fit, by accelerated proximal gradient, run until its KKT conditions hold.

    minimise  −Σ f_i log p_i + λ Σ_a ‖β_a‖      or, as ridge,  −Σ f_i log p_i + λ ‖β‖² / 2

This is the group lasso of Dahinden et al. (2006). An iteration costs two fast transforms.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from omiczoo.inference import proximal
from omiczoo.inference.runtime import COMPILER_OPTIONS
from omiczoo.models.loglinear.full.density import Counts, log_likelihood
from omiczoo.models.loglinear.full.design import Terms

_TINY_TABLE = 128  # cells; up to here an operation costs more to start than to run

Coefficients = Float[Array, " coefficient"]
Scalar = Float[Array, ""]


class Split(NamedTuple):
    """One table to fit, the table that scores it, and the coefficients that it may use."""

    training: Float[Array, " cell"]  # frequencies, which add up to 1
    held_out: Float[Array, " cell"]
    allowed: Bool[Array, " coefficient"]


class Position(NamedTuple):
    """The last two solutions on a path, from which the next is guessed."""

    coefficients: Coefficients
    previous: Coefficients
    curvature: Scalar


class Limits(NamedTuple):
    tolerance: Scalar  # relative to the penalty
    iterations: Int[Array, ""] | np.int32


class Outcome(NamedTuple):
    held_out: Scalar  # mean log-probability
    residual: Scalar  # the largest violation of a KKT condition
    solved: Bool[Array, ""]


@dataclass(frozen=True)
class Penalty:
    """The group lasso, or with `ridge` half the sum of squares."""

    terms: Terms
    ridge: bool = False

    def norms(self, values: Coefficients) -> Coefficients:
        if self.terms.design.binary:
            return jnp.abs(values)
        return jnp.sqrt(self.terms.spread(self.terms.totals(values**2)))

    def shrink(self, values: Coefficients, amount: Scalar) -> Coefficients:
        """The proximal map."""
        if self.ridge:
            return values / (1 + amount)
        if self.terms.design.binary:
            return proximal.soft_threshold(values, amount)
        return values * (1 - amount / jnp.maximum(self.norms(values), amount))

    def residual(self, coefficients: Coefficients, gradient: Coefficients, size: Scalar) -> Scalar:
        """The norm of the objective's smallest subgradient, in the term where that is largest."""
        if self.ridge:
            return jnp.max(jnp.abs(gradient + size * coefficients))
        norms = self.norms(coefficients)
        direction = coefficients / jnp.where(norms > 0, norms, 1)
        return jnp.max(self.norms(gradient + size * direction) - jnp.where(norms > 0, 0, size))

    def pull(self, coefficients: Coefficients, size: Scalar) -> Scalar:
        """The scale of the penalty's gradient, against which a residual is judged."""
        return size * jnp.max(jnp.abs(coefficients)) / 10 if self.ridge else size


class _Progress(NamedTuple):
    state: proximal.Iterate
    residual: Scalar
    solved: Bool[Array, ""]
    iteration: Int[Array, ""]


@partial(jax.jit, static_argnums=(0, 7), compiler_options=COMPILER_OPTIONS)
def solve(
    penalty: Penalty,
    splits: Split,
    positions: Position,
    possible: Bool[Array, " cell"],
    sizes: Float[Array, " step"],
    count: Int[Array, ""],
    limits: Limits,
    batched: bool = False,
) -> tuple[Position, Float[Array, "split step coefficient"], Outcome]:
    """Move a batch of splits through the first `count` penalties, keeping each solution."""

    def walk(job: tuple[Split, Position]) -> tuple[Position, Array, Outcome]:
        split, start = job

        def step(index: Array, carry: tuple[Position, Any]) -> tuple[Position, Any]:
            end, outcome = _solve(penalty, possible, sizes[index], limits, split, carry[0])
            found = end.coefficients, outcome
            return end, jax.tree.map(lambda kept, new: kept.at[index].set(new), carry[1], found)

        blank = jnp.zeros_like(sizes)
        rows = jnp.zeros((len(sizes), len(start.coefficients)), sizes.dtype)
        room = rows, Outcome(blank, blank, blank > 0)
        end, (solutions, outcomes) = jax.lax.fori_loop(0, count, step, (start, room))
        return end, solutions, outcomes

    if batched or penalty.terms.design.cells <= _TINY_TABLE:
        return jax.vmap(walk)((splits, positions))
    # On a CPU, side by side, every split would wait for the slowest, and each transform transpose.
    return jax.lax.map(walk, (splits, positions))


def _solve(
    penalty: Penalty,
    possible: Bool[Array, " cell"],
    size: Scalar,
    limits: Limits,
    split: Split,
    position: Position,
) -> tuple[Position, Outcome]:
    terms, last = penalty.terms, position.coefficients
    rounding = 100 * jnp.finfo(last.dtype).eps
    observed = terms.to_coefficients(split.training)

    def gradient_at(point: Coefficients) -> Coefficients:
        predictor = jnp.where(possible, terms.to_cells(point), -jnp.inf)
        # The constant column adds up the cells, which saves normalising them.
        moments = terms.design.to_columns(jnp.exp(predictor - predictor.max()))
        return jnp.where(split.allowed, moments[terms.columns] / moments[0] - observed, 0)

    def judged(state: proximal.Iterate, iteration: Array) -> _Progress:
        residual = penalty.residual(state.point, state.gradient, size)
        enough = jnp.maximum(limits.tolerance * penalty.pull(state.point, size), rounding)
        return _Progress(state, residual, residual <= enough, iteration)

    def shrink(point: Coefficients, length: Scalar) -> Coefficients:
        return penalty.shrink(point, length * size)

    def step(now: _Progress) -> _Progress:
        # No curvature exceeds the number of cells.
        state = proximal.step(now.state, gradient_at, shrink, terms.design.cells)
        return judged(state, now.iteration + 1)

    guess = 2 * last - position.previous
    guess = jnp.where(terms.spread(terms.totals(guess * last)) > 0, guess, 0)
    end, residual, solved, _ = jax.lax.while_loop(
        lambda now: ~now.solved & (now.iteration < limits.iterations),
        step,
        judged(proximal.init(guess, gradient_at, position.curvature), jnp.int32(0)),
    )
    score = log_likelihood(terms.to_cells(end.point), Counts(split.held_out, possible))
    # A jump from zero says nothing about the path's direction.
    previous = jnp.where(jnp.any(last != 0), last, end.point)
    return Position(end.point, previous, end.curvature), Outcome(score, residual, solved)
