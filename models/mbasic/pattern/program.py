"""The NumPyro program's sites for patterns. Groups, scales and baselines are summed out."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Bool

from omiczoo.models.mbasic.pattern.density import (
    FREE,
    SCALES,
    Levels,
    Mixture,
    allowed_scales,
    kinds,
    log_density,
    prior_weights,
)
from omiczoo.models.mbasic.simplex import uniform_simplex

# Each scale is half as likely as the one below it, since most loci stay near their centre.
SCALE_ODDS = 0.5 ** np.arange(len(SCALES))


class Prior(NamedTuple):
    mixture: Mixture
    allowed: Bool[np.ndarray, "groups scales"]


def mixture_prior(clusters: int, conditions: int, singletons: bool, fold_change: float) -> Prior:
    centres = numpyro.sample("centres", dist.Normal().expand((clusters, conditions)).to_event())
    centres = jnp.concatenate(
        [centres - centres.mean(1, keepdims=True), jnp.zeros((2, conditions))]
    )
    weights = jnp.pad(
        uniform_simplex("group_weights", clusters + 1 + singletons), (0, 1 - singletons)
    )
    allowed = allowed_scales(fold_change)
    amounts = allowed * SCALE_ODDS * uniform_simplex("scale_amounts", *allowed.shape)
    mixture = Mixture(centres, weights, amounts / amounts.sum(axis=1, keepdims=True))
    for name, part in mixture._asdict().items():
        numpyro.deterministic(f"mixture_{name}", part)
    present = np.arange(clusters + 2) < clusters + 1 + singletons
    return Prior(mixture, allowed[kinds(clusters + 2)] & present[:, None])


def observe_levels(prior: Prior, plate: Any, levels: Any, anchors: Any) -> None:
    with plate as rows:
        some = Levels(*(jnp.asarray(part, float)[rows].T for part in levels))
        held = jnp.full(len(rows), FREE) if anchors is None else jnp.asarray(anchors)[rows]
        numpyro.factor("values", log_density(prior.mixture, some, held))


def _level_prior(prior: Prior, centre: Any, spread: Any) -> dist.Distribution:
    """The distribution of a locus's log levels, when baselines are Normal(centre, spread)."""
    (group, scale), conditions = np.nonzero(prior.allowed), prior.mixture.centres.shape[1]
    each = dist.LowRankMultivariateNormal(
        (4.0 if centre is None else centre) + prior.mixture.centres[group],
        jnp.full((conditions, 1), 1.0 if spread is None else spread, float),
        SCALES[scale, None] ** 2 * jnp.ones(conditions),
    )
    return dist.MixtureSameFamily(
        dist.Categorical(prior_weights(prior.mixture)[group, scale]), each
    )


def observe_values(
    prior: Prior,
    plate: Any,
    logged: bool,
    condition: Sequence[int],
    values: Any,
    exposure: Any,
    centre: Any,
    spread: Any,
) -> None:
    dispersion = numpyro.sample("dispersion", dist.LogNormal(np.log(0.05), 1))
    with plate as rows:
        level = numpyro.sample("levels", _level_prior(prior, centre, spread))[
            ..., np.asarray(condition)
        ]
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
