"""The recursive model as a NumPyro program."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float, Int

from omiczoo.models.loglinear.contrasts import contrasts
from omiczoo.models.loglinear.rows import Term, Zero
from omiczoo.models.loglinear.wide.zeros import zeros_by_last


def program(
    levels: Sequence[int],
    terms: Sequence[Term],
    counts: Int[ArrayLike, " row"],
    codes: Int[ArrayLike, "factor row"] | None = None,
    *,
    zeros: Sequence[Zero] = (),
    slab_variance: float = 1.0,
) -> None:
    """Each factor in turn is log-linear given those before it.

        coefficient ~ N(0, slab_variance I)     factor_j ~ Categorical(softmax Σ_a X_a β_a)

    Args:
        levels: each factor's number of levels.
        terms: the positions of each term's factors, with its response last. Responses come in the
            model's order. `coefficient` holds the terms end to end, each in C order.
        counts: how many observations each row stands for.
        codes: each row's levels, none of them missing. Without it, rows are drawn.
        zeros: combinations that cannot occur, each a mapping from factors to levels.
        slab_variance: the prior's. A penalised fit has no prior, and maximises the likelihood
            under its penalty.
    """
    sizes = [math.prod(levels[factor] - 1 for factor in term) for term in terms]
    prior = dist.Normal(0, slab_variance**0.5).expand([sum(sizes)]).to_event()
    blocks = jnp.split(jnp.asarray(numpyro.sample("coefficient", prior)), np.cumsum(sizes)[:-1])
    order, weights = list(dict.fromkeys(term[-1] for term in terms)), jnp.asarray(counts)
    drawn: dict[int, Array] = {}
    with numpyro.plate("row", len(weights)), numpyro.handlers.scale(scale=weights):
        for factor, forbidden in zeros_by_last(zeros, order).items():
            logits = jnp.zeros((len(weights), levels[factor]))
            for term, block in zip(terms, blocks, strict=True):
                if term[-1] == factor:
                    logits += _table(block, [levels[f] for f in term])[*map(drawn.get, term[:-1])]
            for zero in forbidden:
                met = [drawn[other] == level for other, level in zero.items() if other != factor]
                logits = logits.at[:, zero[factor]].add(-1e30 * jnp.array(met).all(axis=0))
            observed = None if codes is None else jnp.asarray(codes)[factor]
            site = numpyro.sample(f"factor_{factor}", dist.Categorical(logits=logits), obs=observed)
            drawn[factor] = jnp.asarray(site)


def _table(block: Float[Array, " coefficient"], shape: Sequence[int]) -> Array:
    """What a term adds to the logits, at every combination of its levels."""
    table = block.reshape([size - 1 for size in shape])
    for size in shape:
        table = jnp.tensordot(table, contrasts(size)[:, 1:], (0, 1))
    return table
