"""SSVS for a table too wide to build, by Gibbs sampling of a pseudo-posterior.

The pseudo-likelihood (Besag 1975) is the product of each factor's logit regression on the others.
It meets each edge twice, so its square root is taken. Each regression is expanded about its mode,
which leaves b′β − β′Λβ/2. With each term's coefficients turned to the axes of its own block of Λ,
whose diagonal is d, a sweep draws

    π | γ ~ Beta(1 + edges, 1 + pairs − edges)          the prior inclusion of a pair
    σ_a² | β_a ~ InverseGamma(3 + d_a/2, 2 + ‖β_a‖²/2)
    γ_a | the rest, with β_a integrated out             log odds: logit π + Σ r²/2h − Σ log(hσ²)/2
    β_a | γ_a = 1 ~ Normal(r/h, 1/h)                    r = (b − Λβ)_a + dβ_a,  h = d + 1/σ_a²

Learning π allows for the number of pairs (Scott and Berger 2010). A larger term has π = 1/2.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.linalg import block_diag

from omiczoo.inference.loglinear.regression import Basis, expand, predictors_of, ridge
from omiczoo.inference.mcmc import Clock, Sampler
from omiczoo.models.loglinear.rows import Rows, Term
from omiczoo.models.loglinear.slab import SLAB_SCALE, SLAB_SHAPE


class Quadratic(NamedTuple):
    """The arrays over coefficients end in padding, as wide as the widest term."""

    precision: Float[Array, "coefficient coefficient"]  # Λ
    linear: Float[Array, " coefficient"]  # b
    owners: Int[Array, " coefficient"]
    starts: Int[Array, " term"]
    widths: Int[Array, " term"]
    is_pair: Bool[Array, " term"]
    pairs: Float[Array, ""]  # of factors, whether or not they are among the terms


class State(NamedTuple):
    coefficients: Float[Array, " coefficient"]
    included: Bool[Array, " term"]


def approximate(
    rows: Rows, known: np.ndarray, terms: Sequence[Term], dtype: np.dtype
) -> tuple[Quadratic, Float[np.ndarray, "coefficient coefficient"]]:
    """Returns the expansion, and the matrix that turns its coefficients back to contrasts."""
    basis = Basis(rows)
    widths = np.array([*map(basis.width, terms)])
    size, places = widths.sum(), basis.split(terms, np.arange(widths.sum()))
    precision, linear = np.zeros((size, size)), np.zeros(size)
    for factor in sorted(set().union(*terms)):
        own = [term for term in terms if factor in term]
        pull, information = expand(
            basis, rows.take(known[factor]), factor, predictors_of(factor, own), 1.0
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
    arrays = (
        np.pad(turn.T @ precision @ turn, (0, widths.max())).astype(dtype),
        np.pad(turn.T @ linear, (0, widths.max())).astype(dtype),
        np.pad(np.repeat(np.arange(len(terms), dtype=np.int32), widths), (0, widths.max())),
        (np.cumsum(widths) - widths).astype(np.int32),
        widths.astype(np.int32),
        np.array([len(term) == 2 for term in terms]),
        np.asarray(math.comb(len(rows.levels), 2), dtype),
    )
    return Quadratic(*jax.device_put(arrays)), turn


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
        gamma_key, logistic_key, normal_key = jax.random.split(key, 3)
        edges = jnp.sum(state.included & data.is_pair).astype(dtype)
        shapes = SLAB_SHAPE + (state.included * data.widths).astype(dtype) / 2
        gammas = jax.random.gamma(
            gamma_key,
            jnp.append(shapes, jnp.stack([1 + edges, 1 + data.pairs - edges])),
            dtype=dtype,
        )
        squares = jax.ops.segment_sum(state.coefficients**2, data.owners, terms)
        variances = (SLAB_SCALE + squares / 2) / gammas[:terms]
        if self.slab_variance:
            variances = jnp.full_like(variances, self.slab_variance)
        # A term enters when its log Bayes factor beats a logistic draw less its prior log odds.
        bars = jax.random.logistic(logistic_key, (terms,), dtype)
        bars -= jnp.where(data.is_pair, jnp.log(gammas[-2] / gammas[-1]), 0)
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
            pull, curvature = left + own * old, jnp.maximum(own, 0) + 1 / variances[term]
            gains = pull**2 / curvature - jnp.log(curvature * variances[term])
            enters = jnp.sum(jnp.where(inside, gains, 0)) / 2 > bars[term]
            new = jnp.where(
                inside, enters * (pull / curvature + normal * jax.lax.rsqrt(curvature)), old
            )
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

    def observe(self, data: Quadratic, state: State) -> tuple[State, Float[Array, ""]]:
        """The state, and its log pseudo-likelihood up to a constant."""
        return state, state.coefficients @ (data.linear - data.precision @ state.coefficients / 2)
