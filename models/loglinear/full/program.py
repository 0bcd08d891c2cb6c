"""The Bayesian log-linear models as a NumPyro program."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Bool

from omiczoo.models.loglinear.full.design import Design, Terms
from omiczoo.models.loglinear.slab import SLAB_SCALE, SLAB_SHAPE, Selection


def program(
    levels: Sequence[int],
    total: int,
    counts: ArrayLike | None = None,
    *,
    selection: Selection = "independent",
    max_order: int | None = None,
    slab_variance: float | None = None,
    possible: ArrayLike | None = None,
) -> None:
    """A multinomial table whose log-probabilities are a sum of terms.

        switch_a ~ Bernoulli(1/2)     slab_variance_a ~ InverseGamma(3, 2)
        slab_a ~ N(0, slab_variance_a I)     coefficient_a = included_a · slab_a
        counts ~ Multinomial(total, softmax(X coefficient))

    Args:
        levels: each factor's number of levels.
        total: the number of observations.
        counts: one for each cell, with the last factor varying fastest.
        selection: "none" includes every term, and suits NUTS. "independent" includes a term if
            its switch is on. "hierarchical" also needs all its parts to be included, and adds a
            factor that makes all such models equally likely; `Predictive` ignores factors, so it
            draws smaller ones. The switches need a sampler such as `DiscreteHMCGibbs`.
        max_order: the most factors in a term.
        slab_variance: a fixed variance, in place of the inverse gamma.
        possible: False for each cell that is a structural zero.
    """
    terms = Terms(Design(tuple(levels)), max_order or len(levels))
    included = numpyro.deterministic("included", _select(terms, selection))
    if slab_variance is None:
        prior = dist.InverseGamma(SLAB_SHAPE, SLAB_SCALE).expand([len(terms)]).to_event()
        variances = jnp.asarray(numpyro.sample("slab_variance", prior))
    else:
        variances = jnp.full(len(terms), slab_variance)
    slab = numpyro.sample("slab", dist.Normal(0, jnp.sqrt(variances)[terms.owners]).to_event())
    coefficients = jnp.where(included[terms.owners], slab, 0)
    numpyro.deterministic("coefficient", coefficients)
    logits = terms.to_cells(coefficients)
    if possible is not None:
        # NumPyro multiplies a count by its logit, and 0 · ∞ is NaN.
        logits = jnp.where(jnp.ravel(possible), logits, -1e30)
    observed = None if counts is None else jnp.ravel(counts)
    numpyro.sample("counts", dist.Multinomial(total, logits=logits), obs=observed)


def _select(terms: Terms, selection: Selection) -> Bool[Array, " term"]:
    if selection == "none":
        return jnp.ones(len(terms), bool)
    if selection not in ("independent", "hierarchical"):
        raise ValueError(f"selection is 'none', 'independent' or 'hierarchical', not {selection!r}")
    with numpyro.plate("term", len(terms)):
        switches = jnp.asarray(numpyro.sample("switch", dist.Bernoulli(0.5))) == 1
    if selection == "independent":
        return switches
    included = switches
    for _ in range(terms.max_order):
        supported = jnp.append(included, True)[terms.below].all(axis=0)
        included = switches & supported
    # Only the switch of a supported term matters, and each such switch halves a model's mass.
    numpyro.factor("uniform", np.log(2) * supported.sum())
    return included
