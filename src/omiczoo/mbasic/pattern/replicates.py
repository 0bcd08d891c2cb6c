"""Whether the replicates of a fit by pattern bear it out."""

import numpy as np
import pandas as pd

from omiczoo.inference.mbasic.pattern import procedure as pattern_procedure
from omiczoo.inference.mbasic.pattern.levels import Noise, scaling
from omiczoo.inference.runtime import Run
from omiczoo.mbasic.pattern.findings import SIGNIFICANCE
from omiczoo.mbasic.prepare import Prepared
from omiczoo.mbasic.replicates import agreement_of, as_table, replicated
from omiczoo.mbasic.settings import MBASICSettings
from omiczoo.preprocessing.linear import span

_SHUFFLES = 999


def of_patterns(
    model: MBASICSettings, prepared: Prepared, fitted: pattern_procedure.Fitted, run: Run
) -> pd.DataFrame:
    """Call the odd and the even replicates apart, so that they share no baseline."""
    repeated = list(replicated(prepared))
    if len(repeated) < 2:
        return as_table([])
    some = prepared.observations.subset(pattern_procedure.sampled_units(prepared.observations))

    def states(half: int) -> np.ndarray:
        kept = np.concatenate([members[half::2] for _, members in repeated])
        value = np.full_like(some.cells.value, np.nan)
        value[kept] = some.cells.value[kept]
        seen = some._replace(cells=some.cells._replace(value=value))
        alone = fitted._replace(evidence=None)  # half the samples may have no replicates
        loci, _ = pattern_procedure.apply(model._logged, model.fold_change, alone, seen, run)
        measured = np.eye(some.conditions)[:, some.design.condition] @ ~np.isnan(value) > 0
        return np.where(measured[:, None], loci.states, np.nan)

    odd, even = states(0), states(1)
    return as_table(
        [agreement_of(prepared, k, m[::2], m[1::2], odd[k], even[k]) for k, m in repeated]
    )


def permutation_p(prepared: Prepared, noise: Noise, run: Run) -> float:
    """How often shuffled labels explain as much of the variance of all loci (Anderson, 2001).

    The loci of one sample err together, which the model does not know. What is shuffled is what the
    nuisance leaves (Freedman and Lane, 1983). NaN means that the samples are too few for any labels
    to stand out.
    """
    some = prepared.observations.subset(pattern_procedure.sampled_units(prepared.observations))
    logs = pd.DataFrame(np.log(some.cells.value / scaling(noise, some) + 0.5))
    logs -= logs.mean()
    if not prepared.own.known_depths:
        logs = logs.sub(logs.mean(axis=1), axis=0)
    count, nuisance = len(logs), [] if noise.nuisance is None else [noise.nuisance]
    null, full = (
        span(np.hstack([columns, *nuisance]) / np.sqrt(count))
        for columns in (np.ones((count, 1)), np.eye(some.conditions)[some.design.condition])
    )
    rest = np.eye(count) - null @ null.T
    tested, left = full @ full.T - null @ null.T, rest @ logs.fillna(0).to_numpy()
    standard = left / (left.std(axis=0) + 1e-9)
    gram = standard @ standard.T

    def share(order: np.ndarray) -> tuple[bool, float]:
        at = np.ix_(order, order)
        return np.allclose(tested[at], tested), np.sum(gram * tested[at]) / (
            np.sum(gram * rest[at]) + 1e-300
        )

    orders = run.generator(5).permuted(np.tile(np.arange(count), (_SHUFFLES, 1)), axis=1)
    same, shares = np.array([share(order) for order in orders]).T
    if same.mean() > SIGNIFICANCE / 2:
        return np.nan
    return (1 + np.sum(shares >= share(np.arange(count))[1] - 1e-12)) / (1 + _SHUFFLES)
