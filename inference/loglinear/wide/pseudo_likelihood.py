"""SSVS for a table too wide to build, by Gibbs sampling of a pseudo-posterior.

The pseudo-likelihood (Besag 1975) is the product of each factor's logit regression on the others.
It meets each edge twice, so its square root is taken. Each regression is expanded about its mode in
the supported terms, which leaves b′β − β′Λβ/2.

An inclusion probability is only as right as the prior, so the prior is learned. A pair is in with
probability π, and a larger term with 1/2. A term of d coefficients has a uniform direction, and
‖β_a‖² ~ Gamma(νd/2, mean dv). With ν = 1 that is the normal slab of variance v. A larger ν keeps
terms away from zero (Johnson and Rossell 2010).

With each term's coefficients turned to the axes of its own block of Λ, whose diagonal is λ, a
sweep draws

    π | γ ~ Beta(1 + edges, 1 + pairs − edges)          Scott and Berger (2010)
    v, ν | β                                            on a grid
    γ_a | the rest, with β_a integrated out             log odds: logit π + Σ r²/2h − Σ log(hv)/2
    β_a | γ_a = 1 ~ Normal(r/h, 1/h)                    r = (b − Λβ)_a + λβ_a,  h = λ + 1/v

The last two are exact for the normal slab. They are a proposal, accepted by the slabs' ratio.
"""

import math
from collections.abc import Sequence, Set
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int
from scipy.linalg import block_diag

from omiczoo.inference.loglinear.regression import Basis, expand, predictors_of, ridge
from omiczoo.inference.mcmc import Clock, Sampler
from omiczoo.models.loglinear.rows import Rows, Term

_SHAPES = 2.0 ** np.arange(6)  # ν: at 32, a binary pair's size is within a quarter of the typical
_VARIANCES = 48  # values of v, evenly spaced in its logarithm
_WIDEST_SLAB = 4.0  # an odds ratio of e⁸, beyond what a table can measure
# In squared standard errors. A narrower slab is the spike over again, and then π could be anything.
_NARROWEST_SLAB = 6.0


class Quadratic(NamedTuple):
    """The arrays over coefficients end in padding, as wide as the widest term."""

    precision: Float[Array, "coefficient coefficient"]  # Λ
    linear: Float[Array, " coefficient"]  # b
    owners: Int[Array, " coefficient"]
    starts: Int[Array, " term"]
    widths: Int[Array, " term"]
    is_pair: Bool[Array, " term"]
    pairs: Float[Array, ""]  # of factors, whether or not they are among the terms
    variances: Float[Array, " grid"]  # v


class State(NamedTuple):
    coefficients: Float[Array, " coefficient"]
    included: Bool[Array, " term"]


def approximate(
    rows: Rows, known: np.ndarray, terms: Sequence[Term], supported: Set[Term], dtype: np.dtype
) -> tuple[Quadratic, Float[np.ndarray, "coefficient coefficient"]]:
    """Returns the expansion, and the matrix that turns its coefficients back to contrasts."""
    basis = Basis(rows)
    widths = np.array([*map(basis.width, terms)])
    size, places = widths.sum(), basis.split(terms, np.arange(widths.sum()))
    precision, linear = np.zeros((size, size)), np.zeros(size)
    for factor in sorted(set().union(*terms)):
        own = [term for term in terms if factor in term]
        # At the mode in every term, a regression with few rows would be near separation.
        own.sort(key=lambda term: term not in supported)
        free = 1 + len(supported & set(own))
        pull, information = expand(
            basis, rows.take(known[factor]), factor, predictors_of(factor, own), 1.0, free
        )
        shaped = (places[term].reshape([basis.width((each,)) for each in term]) for term in own)
        at = np.concatenate(
            [np.moveaxis(p, t.index(factor), -1).ravel() for p, t in zip(shaped, own, strict=True)]
        )
        # The factor's main effect comes first, and is integrated out.
        main = basis.width((factor,))
        corner = information[:main, :main]
        slope = np.linalg.solve(corner + ridge(corner, 0.01), information[:main, main:]).T
        precision[np.ix_(at, at)] += (
            information[main:, main:] - slope @ information[:main, main:]
        ) / 2
        linear[at] += (pull[main:] - slope @ pull[:main]) / 2
    turn = block_diag(*(np.linalg.eigh(precision[np.ix_(at, at)])[1] for at in places.values()))
    narrowest = min(_NARROWEST_SLAB / max(np.median(np.diag(precision)), 1), _WIDEST_SLAB / 4)
    arrays = (
        np.pad(turn.T @ precision @ turn, (0, widths.max())).astype(dtype),
        np.pad(turn.T @ linear, (0, widths.max())).astype(dtype),
        np.pad(np.repeat(np.arange(len(terms), dtype=np.int32), widths), (0, widths.max())),
        (np.cumsum(widths) - widths).astype(np.int32),
        widths.astype(np.int32),
        np.array([len(term) == 2 for term in terms]),
        np.asarray(math.comb(len(rows.levels), 2), dtype),
        np.geomspace(narrowest, _WIDEST_SLAB, _VARIANCES, dtype=dtype),
    )
    return Quadratic(*jax.device_put(arrays)), turn


def log_slab(square: Array, width: Array, variance: Array | float, shape: Array | float) -> Array:
    """The log-density of a term's squared norm, given v and ν."""
    order, rate = shape * width / 2, shape / (2 * variance)
    return order * jnp.log(rate * square) - rate * square - gammaln(order) - jnp.log(square)


@dataclass(frozen=True)
class PseudoSpikeAndSlab(Sampler):
    widest: int
    slab_variance: float | None = None

    def init(self, key: Array, data: Quadratic, chain: int) -> State:
        """Chains start in turn from no term and from the mode with every term."""
        precision, linear = np.asarray(data.precision, float), np.asarray(data.linear)
        mode = np.linalg.solve(precision + ridge(precision, 1.0), linear) * (chain % 2)
        return State(
            *jax.device_put([mode.astype(linear.dtype), np.full(len(data.starts), chain % 2 == 1)])
        )

    def step(self, key: Array, data: Quadratic, state: State, clock: Clock) -> State:
        dtype, terms = data.linear.dtype, len(data.starts)
        beta_key, slab_key, logistic_key, normal_key, accept_key = jax.random.split(key, 5)
        edges, widths = jnp.sum(state.included & data.is_pair), data.widths.astype(dtype)
        gammas = jax.random.gamma(
            beta_key, jnp.stack([1 + edges, 1 + data.pairs - edges]).astype(dtype), dtype=dtype
        )
        variance, shape = self._slab(slab_key, data, state)
        # A term enters when its log Bayes factor beats a logistic draw less its prior log odds.
        bars = jax.random.logistic(logistic_key, (terms,), dtype)
        bars -= jnp.where(data.is_pair, jnp.log(gammas[0] / gammas[1]), 0)
        slack = jax.random.exponential(accept_key, (terms,), dtype)
        # The log ratio of the slab to the normal is level + power · log ‖β‖² − decay · ‖β‖².
        one = jnp.ones((), dtype)
        power, decay = (shape - 1) * widths / 2, (shape - 1) / (2 * variance)
        level = log_slab(one, widths, variance, shape) - log_slab(one, widths, variance, 1) + decay
        diagonal, normals = (
            jnp.diag(data.precision),
            jax.random.normal(normal_key, data.linear.shape, dtype),
        )

        def update(term: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            (coefficients, included), residual = carry
            start, inside = data.starts[term], jnp.arange(self.widest) < data.widths[term]
            old, left, own, normal = (
                jax.lax.dynamic_slice_in_dim(values, start, self.widest)
                for values in (coefficients, residual, diagonal, normals)
            )
            pull, curvature = left + own * old, jnp.maximum(own, 0) + 1 / variance
            gains = pull**2 / curvature - jnp.log(curvature * variance)
            enters = jnp.sum(jnp.where(inside, gains, 0)) / 2 > bars[term]
            new = jnp.where(
                inside, enters * (pull / curvature + normal * jax.lax.rsqrt(curvature)), old
            )
            squares = jnp.sum(jnp.where(inside, jnp.stack([old, new]) ** 2, 0), axis=1)
            ratios = level[term] + power[term] * jnp.log(squares) - decay * squares
            before, after = jnp.where(squares > 0, ratios, 0)
            accepted = after + slack[term] > before
            new, enters = jnp.where(accepted, new, old), jnp.where(accepted, enters, included[term])
            residual = jax.lax.fori_loop(
                jnp.int32(0),
                jnp.where(enters | included[term], data.widths[term], 0),
                lambda k, residual: residual - (new - old)[k] * data.precision[start + k],
                residual,
            )
            coefficients = jax.lax.dynamic_update_slice_in_dim(coefficients, new, start, 0)
            return State(coefficients, included.at[term].set(enters)), residual

        residual = data.linear - data.precision @ state.coefficients
        return jax.lax.fori_loop(0, terms, update, (state, residual))[0]

    def _slab(self, key: Array, data: Quadratic, state: State) -> tuple[Array, Array]:
        """Draw v and ν, from a uniform prior on their grid."""
        dtype, on = data.linear.dtype, state.included
        if self.slab_variance:
            return jnp.asarray(self.slab_variance, dtype), jnp.ones((), dtype)
        squares = jax.ops.segment_sum(state.coefficients**2, data.owners, len(on))
        on, shapes = on & (squares > 0), jnp.asarray(_SHAPES, dtype)
        squares, widths = jnp.where(on, squares, 1), data.widths.astype(dtype)
        # v enters only through two sums over the terms, so the rest is found once for each ν.
        at_one = jax.vmap(lambda shape: on @ log_slab(squares, widths, 1.0, shape))(shapes)
        change = (on @ widths) * jnp.log(data.variances) + (on @ squares) * (1 / data.variances - 1)
        logs = at_one[:, None] - shapes[:, None] / 2 * change
        row, column = jnp.divmod(jax.random.categorical(key, logs.ravel()), len(change))
        return data.variances[column], shapes[row]

    def observe(self, data: Quadratic, state: State) -> tuple[State, Float[Array, ""]]:
        """The state, and its log pseudo-likelihood up to a constant."""
        return state, state.coefficients @ (data.linear - data.precision @ state.coefficients / 2)
