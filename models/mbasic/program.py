"""MBASIC as a NumPyro program, with clusters and states summed out."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Float, Int

from omiczoo.models.mbasic.cells import Cells, Design
from omiczoo.models.mbasic.emission import FAMILIES, Emission
from omiczoo.models.mbasic.families import Family
from omiczoo.models.mbasic.pattern import program as pattern
from omiczoo.models.mbasic.value import program as value
from omiczoo.models.mbasic.value.density import Spec

__all__ = ["program"]


def program(
    values: Float[Array, "loci samples"] | None = None,
    *,
    condition: Sequence[int],
    clusters: int,
    family: str | Family = "lognormal",
    components: Sequence[int] = (1, 1),
    min_count: int = 0,
    singletons: bool = True,
    control: Float[Array, "loci samples"] | None = None,
    totals: Float[Array, "loci samples"] | None = None,
    ties: Int[Array, "clusters conditions"] | None = None,
    centre: Any = None,
    spread: Any = None,
    limits: Any = (-np.inf, np.inf),
    control_mean: Float[Array, " samples"] | None = None,
    loci: int | None = None,
    subsample_size: int | None = None,
    exposure: Float[Array, "loci #samples"] | None = None,
    control_weight: Float[Array, " samples"] | None = None,
    ceiling: Float[Array, " samples"] | None = None,
    cluster_by: str = "value",
    fold_change: float = 1.5,
    levels: Any = None,
    anchors: Int[Array, " loci"] | None = None,
) -> None:
    """The marginal likelihood of Zuo et al. (2016), equation (3.2), under flat or weak priors.

    Weights, state probabilities and components' shares are uniform on their simplices. Each
    distribution's parameter is Normal(centre, spread) on its unconstrained scale, held within
    `limits`, and the locations of a sample are then sorted.

    Args:
        values: the data, with NaN where missing. Without them, the program draws `loci` rows.
        condition: each sample's condition, counted from 0.
        components: the number of components in each state, and so the number of states.
        singletons: whether there are integrated singletons.
        ties: within a cluster, conditions with the same number share their probabilities.
        centre, spread: they broadcast against (parameters, samples, components), as do both limits.
            By default, they are the family's own, which give plausible counts.
        control_mean: each sample's mean control on the family's scale, if it is known already.
        exposure: what scales each value, such as its locus's relative width.
        control_weight: how closely each sample's lowest state follows its control, from 0 to 1.
        ceiling: the most that each sample's values count as, for an exposure of 1.
        cluster_by: "pattern" gives the model of changes instead. There, `centre` and `spread` are
            those of the baselines, and `exposure` holds the depths and any effect of a control.
        levels: for patterns, the mean and the precision of each log level's likelihood, each loci
            by conditions. That normal approximation then stands for the values, as it does in a
            fit.
        anchors: with `levels`, the group that each locus is held to, from 0, or −1 for none.
    """
    family = FAMILIES[family] if isinstance(family, str) else family
    covariate = control if totals is None else totals
    given = next((x for x in (values, covariate, exposure) if x is not None), None)
    plate = numpyro.plate("locus", loci if given is None else len(given), subsample_size)
    if cluster_by == "pattern":
        prior = pattern.mixture_prior(clusters, max(condition) + 1, singletons, fold_change)
        if levels is None or values is None:
            pattern.observe_values(
                prior, plate, family.logged, condition, values, exposure, centre, spread
            )
        else:
            pattern.observe_levels(prior, plate, levels, anchors)
        return
    kind: Any = None if covariate is None else "control" if totals is None else "totals"
    spec = Spec(
        Emission(family, tuple(components), kind, min_count), "integrated" if singletons else "none"
    )
    if control is not None and control_mean is None:
        rate = control if exposure is None else control / exposure
        control_mean = jnp.nanmean(jnp.log1p(rate) if family.logged else 1 + rate, 0)
    parameters = value.parameter_prior(spec, condition, clusters, ties, centre, spread, limits)
    design = Design(jnp.asarray(condition), control_mean, control_weight, ceiling)
    value.observe(spec, parameters, design, plate, Cells(values, covariate, exposure))
