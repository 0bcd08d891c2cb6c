"""The model of patterns as a NumPyro program."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from omiczoo.models.csimm.pattern.density import (
    APART,
    BASELINE,
    LARGEST_TOLERANCE,
    PRIOR_MEANS,
    Patterns,
    Scales,
    gene_totals,
    pseudocounts,
)
from omiczoo.models.csimm.sites import sample_array


def pattern_program(
    patterns: Patterns,
    *,
    global_clusters: int = 20,
    local_clusters: int = 12,
    observed: bool = True,
    power: float = 1.0,
) -> None:
    """The pattern model. Its labels are discrete, so sample it with `DiscreteHMCGibbs`.

    Args:
        patterns: as `program_arguments()` of a pattern fit gives them.
        global_clusters: slots for modules, with slot 0 for the genes that follow none.
        local_clusters: local slots in each context, of which 0 and 1 are special.
        observed: False simulates new values of the same shape.
        power: κ, to which the likelihood is raised once the modules' means are integrated out. That
            divides their variances and the genes' by κ, and adds the factor `tempering`.
    """
    (genes, axes), contexts = patterns.values.shape, patterns.contexts.shape[1]
    priors: list[dist.Distribution] = [dist.Exponential(1 / mean) for mean in PRIOR_MEANS]
    priors[1] = dist.Uniform(0, 1)  # the quantile of a truncated exponential
    scales = Scales(
        *map(sample_array, ("variance", "tolerance_quantile", *Scales._fields[2:]), priors)
    )
    mass = -np.expm1(-LARGEST_TOLERANCE / PRIOR_MEANS[1])
    scales = scales._replace(tolerance=-PRIOR_MEANS[1] * jnp.log1p(-mass * scales.tolerance))

    centres, rows = jnp.zeros((local_clusters, axes)), jnp.full((global_clusters, axes), APART)
    if contexts > 1:
        centres = (
            sample_array("local_means", dist.Normal(), local_clusters, axes)
            .at[: BASELINE + 1]
            .set(0)
        )
        prior = dist.Dirichlet(pseudocounts(local_clusters, scales.local_concentration, 2))
        weights = sample_array("local_weights", prior, contexts)
        with numpyro.plate("contexts", contexts), numpyro.plate("slots", global_clusters):
            local = jnp.asarray(numpyro.sample("local_labels", dist.Categorical(weights)))
        rows = local[:, np.argmax(patterns.contexts, 1)]
    variances = jnp.where(rows > APART, scales.tolerance, scales.variance)
    deviations = jnp.sqrt(variances / power)
    means = sample_array(
        "means", dist.Normal(jnp.take_along_axis(centres, rows, 0), deviations), *rows.shape
    )

    weights = sample_array(
        "weights", dist.Dirichlet(pseudocounts(global_clusters, scales.global_concentration))
    )
    with numpyro.plate("genes", genes):
        labels = jnp.asarray(numpyro.sample("labels", dist.Categorical(weights)))
        grades = numpyro.sample(
            "grades", dist.Categorical(logits=jnp.zeros(len(patterns.correlations)))
        )
    correlations = (jnp.asarray(patterns.correlations)[grades] * (labels > 0))[:, None]
    values = jnp.asarray(patterns.values)
    if observed and len(patterns.gap_genes):
        places = sample_array("gaps", dist.Normal().mask(False), len(patterns.gap_genes))
        values = values.at[patterns.gap_genes].add(places[:, None] * patterns.gap_directions)
    likelihood = dist.Normal(correlations * means[labels], jnp.sqrt((1 - correlations**2) / power))
    counted = likelihood.mask(~np.asarray(patterns.flat)[:, None]).to_event(2)
    numpyro.sample("values", counted, obs=values if observed else None)
    if observed and power != 1:
        gaps, noise = jnp.asarray(patterns.gaps), 1 - correlations[:, 0] ** 2
        sizes, weight, _, lacking = jax.tree.map(
            lambda term: jax.ops.segment_sum(term, labels, global_clusters)[1:],
            gene_totals(values, gaps, correlations[:, 0]),
        )
        volumes = (axes - gaps) @ jnp.log(noise) + jnp.log1p(variances[1:] * weight[:, None]).sum()
        numpyro.factor("tempering", (1 - power) / 2 * (volumes - lacking @ (1 / sizes.clip(1))))
