"""The NumPyro program's sites for patterns. Groups, scales and baselines are summed out."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from omiczoo.models.mbasic.pattern import SCALES, allowed_scales, kinds
from omiczoo.models.mbasic.simplex import uniform_simplex


def level_prior(
    clusters: int, conditions: int, singletons: bool, fold_change: float, centre: Any, spread: Any
) -> dist.Distribution:
    """The distribution of a locus's log levels, when baselines are Normal(centre, spread)."""
    centres = numpyro.sample("centres", dist.Normal().expand((clusters, conditions)).to_event())
    centres = jnp.concatenate(
        [centres - centres.mean(1, keepdims=True), jnp.zeros((2, conditions))]
    )
    weights = uniform_simplex("group_weights", clusters + 1 + singletons)
    # Each scale is half as likely as the one below it, since most loci stay near their centre.
    allowed = allowed_scales(fold_change) * 0.5 ** np.arange(len(SCALES))
    amounts = allowed * uniform_simplex("scale_amounts", *allowed.shape)
    scale_weights, kind = amounts / amounts.sum(axis=1, keepdims=True), kinds(clusters + 2)
    group, scale = np.nonzero(allowed[kind[: len(weights)]])
    each = dist.LowRankMultivariateNormal(
        centre + centres[group],
        jnp.full((conditions, 1), spread, float),
        SCALES[scale, None] ** 2 * jnp.ones(conditions),
    )
    mixing = dist.Categorical(weights[group] * scale_weights[kind[group], scale])
    return dist.MixtureSameFamily(mixing, each)


def observe_levels(
    prior: dist.Distribution,
    plate: Any,
    logged: bool,
    condition: Sequence[int],
    values: Any,
    exposure: Any,
) -> None:
    dispersion = numpyro.sample("dispersion", dist.LogNormal(np.log(0.05), 1))
    with plate as rows:
        level = numpyro.sample("levels", prior)[..., np.asarray(condition)]
        scaling = 1.0 if exposure is None else jnp.asarray(exposure, float)[rows]
        if logged:
            shift = dist.transforms.AffineTransform(-scaling, scaling)
            each = dist.TransformedDistribution(dist.LogNormal(level, dispersion**0.5), shift)
        else:
            each = dist.NegativeBinomial2(scaling * jnp.exp(level), 1 / dispersion)
        if values is not None:
            values = jnp.asarray(values, float)[rows]
            each, values = each.mask(~jnp.isnan(values)), jnp.nan_to_num(values)
        numpyro.sample("values", each.to_event(1), obs=values)
