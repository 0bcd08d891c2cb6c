"""What a fit by value found, and the reasons to take care with it."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from omiczoo.inference.mbasic.value.procedure import Outcome
from omiczoo.mbasic import tables
from omiczoo.mbasic.findings import (
    disagreeing,
    empty_clusters,
    of_adjustments,
    of_convergence,
    of_range,
)
from omiczoo.mbasic.prepare import Prepared
from omiczoo.mbasic.settings import SCALABLE, MBASICSettings
from omiczoo.mbasic.value import tables as value_tables
from omiczoo.results.labelled import Groups, evenly
from omiczoo.validation.errors import listing

_CLOSE = 1e-3  # on a parameter's unconstrained scale

_MOSTLY = 0.6

_MOST_LOCI = 20_000


def sentences(model: MBASICSettings, groups: Groups) -> list[str]:
    estimates, summary = groups["estimates"], value_tables.clusters(groups)
    sizes, highest = estimates.sizes, tables.in_state(estimates["state_probability"], None)
    loci, found = sizes["locus"], summary["size"].drop(0, errors="ignore")
    alone, sure = loci - found.sum(), (tables.assignments(estimates)["probability"] > 0.9).mean()
    said = [
        f"{found.sum():,} of {loci:,} loci fall into {len(found)} cluster"
        + (f"s of {found.min():,} to {found.max():,} loci" if len(found) > 1 else "")
        + (f", and {alone:,} ({100 * alone / loci:.3g}%) are singletons." if alone else "."),
        f"Over {sizes['condition']} conditions, {highest.to_numpy().mean():.0%} of the "
        f"cells are in the highest of {model.states} states ({model._family_name}).",
    ]
    if model.method != "se-hc":
        said.append(f"{sure:.0%} of the loci are assigned with probability above 0.9.")
    if (tried := groups["search"].sizes["model"]) > 1:
        said.append(f"{model.criterion.upper()} chose this among {tried} models.")
    for column in model.tie:
        tied = np.count_nonzero(summary["tie"] == column)
        said.append(f"Clusters that are constant within each {column}: {tied}.")
    return [*said, *of_adjustments(model, groups)]


def diagnose(
    model: MBASICSettings, prepared: Prepared, outcome: Outcome, groups: Groups
) -> tuple[bool, list[str]]:
    """Whether the chosen model converged, and the warnings."""
    stages = filter(None, (outcome.tried[outcome.chosen], outcome.first_stage))
    converged = all(stage.solution.converged for stage in stages)
    return converged, [
        *of_convergence(model, groups, converged),
        *of_range(model, len(outcome.ties)),
        *_of_clusters(model, prepared, outcome),
        *_of_strength(model, prepared, outcome),
        *_of_states(model, prepared, outcome),
        *_of_replicates(groups),
    ]


def _of_replicates(groups: Groups) -> Iterator[str]:
    if len(poor := disagreeing(tables.replicates(groups))):
        worst = poor.loc[poor["agreement"].idxmin()]
        yield (
            f"The replicates of {listing(poor['condition'].unique())} disagree: {worst['first']} "
            f"and {worst['second']} give different states to {1 - worst['agreement']:.0%} of the "
            "loci. Look in replicates.tsv for a failed or mislabelled sample, and do not rely on "
            "the states of those conditions."
        )


def _of_strength(model: MBASICSettings, prepared: Prepared, outcome: Outcome) -> Iterator[str]:
    """Split the variance between the clusters' mean logs into overall strength and the rest."""
    if model.family not in SCALABLE or len(outcome.ties) < 2 or len(prepared.conditions) < 2:
        return
    chosen = evenly(prepared.observations.units, _MOST_LOCI)
    cells, design = prepared.observations.subset(chosen)
    logs = np.log1p(cells.value / (1 if cells.exposure is None else cells.exposure), dtype=float)
    levels = pd.DataFrame(logs).groupby(design.condition).mean().T
    cluster = outcome.units.log_membership[:, chosen].argmax(axis=0)
    between = (levels.groupby(cluster).transform("mean") - levels.mean()).fillna(0).to_numpy()
    strength, total = np.mean(between.mean(axis=1) ** 2), np.mean(between**2)
    if total > 1e-9 and strength > _MOSTLY * total:
        yield (
            f"The clusters mostly differ in overall strength ({strength / total:.0%} of the "
            "variance between them), not in how loci change across conditions. To cluster by the "
            "changes, use --cluster-by pattern (cluster_by='pattern' in Python)."
        )


def _of_clusters(model: MBASICSettings, prepared: Prepared, outcome: Outcome) -> Iterator[str]:
    clusters, conditions = outcome.ties.shape
    sizes = np.bincount(outcome.units.log_membership.argmax(axis=0), minlength=clusters + 1)
    if empty := np.count_nonzero(sizes[:clusters] == 0):
        yield empty_clusters(int(empty), clusters)
    if (share := sizes[-1] / sizes.sum()) > 0.5 and model.singletons == "free":
        yield (
            f"{share:.0%} of the loci are singletons: free singletons overfit when conditions are "
            "few. Use integrated singletons."
        )
    # The clustering is seen only through the frequencies of the patterns of states.
    unknowns = int((outcome.ties.max(axis=1) + 1).sum()) * (model.states - 1) + clusters - 1
    if model.method != "se-hc" and unknowns > model.states**conditions - 1:
        yield (
            f"With {conditions} conditions, the data cannot pin down {clusters} clusters: other "
            "clusterings fit as well, though the states are not affected. Ask for fewer clusters, "
            "or give a range to choose from."
        )


def _of_states(model: MBASICSettings, prepared: Prepared, outcome: Outcome) -> Iterator[str]:
    emission, theta = model._spec(prepared.covariate).emission, outcome.parameters.theta
    if not len(theta):
        return
    samples = np.array(prepared.samples)
    # Where one state ends and the next begins.
    edges = np.cumsum(emission.components)[:-1]
    gap = theta[0][:, edges] - theta[0][:, edges - 1]
    real = next(iter(emission.family.parameters.values())) == "real"
    together = gap <= _CLOSE * (np.abs(theta[0]).max(axis=1, keepdims=True) if real else 1)
    by_condition = pd.DataFrame(together).groupby(prepared.observations.design.condition)
    blurred = by_condition.all().any(axis=1)
    if blurred.any():
        yield (
            f"Two states have the same mean in {listing(np.array(prepared.conditions)[blurred])}, "
            "so those conditions hardly tell them apart. Use fewer states, or check the samples."
        )
    elif (flat := together.all(axis=1)).any():
        yield (
            f"All states have the same mean in {listing(samples[flat])}, unlike in the other "
            "replicates. Check whether those samples failed."
        )
    shares = outcome.units.states[:, -1].mean(axis=-1)
    alone = map(partial(_top_suffices, model.states), outcome.units.signal, shares)
    if (unshown := np.fromiter(alone, bool) & ~blurred.to_numpy()).any():
        yield (
            f"One state explains {listing(np.array(prepared.conditions)[unshown])} about as well "
            "as several, as when samples have no signal. Disregard the states called there, or "
            "check those samples."
        )
    if not emission.family.logged:
        return
    if (narrow := (theta[1] - outcome.limits[0, 1] < _CLOSE).any(axis=1)).any():
        yield (
            f"A state has shrunk onto a single value in {listing(samples[narrow])}, and its spread "
            "was held at a floor. For low counts, use the family 'negbin'."
        )


def _top_suffices(states: int, signal: np.ndarray, share: float) -> bool:
    """Whether the other states add less to the highest one's likelihood than BIC would charge."""
    signal = np.maximum(signal[~np.isnan(signal)].astype(float), 1e-300)
    odds = (1 - signal) / signal / (states - 1)
    gain = np.log(np.maximum(share + (1 - share) * odds, 1e-300)).sum()
    return bool(len(signal) and gain < np.log(len(signal)))
