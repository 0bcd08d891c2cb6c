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

_SHUFFLES, _COSTLY_SHUFFLES = 999, 199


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
    """How often shuffled labels explain as much: of all loci (Anderson, 2001), or of the best one.

    The loci of one sample err together, which the model does not know. What is shuffled is what the
    nuisance leaves (Freedman and Lane, 1983). NaN means that no labels do better, but that the
    samples are too few for that to be significant.
    """
    some = prepared.observations.subset(pattern_procedure.sampled_units(prepared.observations))
    logs = pd.DataFrame(np.log(some.cells.value / scaling(noise, some) + 0.5))
    expected = np.sqrt(noise.counting / np.exp(logs.mean().fillna(0)) + noise.dispersion).to_numpy()
    logs -= logs.mean()
    if not prepared.own.known_depths:
        logs = logs.sub(logs.median(axis=1), axis=0)
    count, nuisance = len(logs), [] if noise.nuisance is None else [noise.nuisance]
    null, full = (
        span(np.hstack([columns, *nuisance]) / np.sqrt(count))
        for columns in (np.ones((count, 1)), np.eye(some.conditions)[some.design.condition])
    )
    rest = np.eye(count) - null @ null.T
    tested, left = span(rest @ full), rest @ logs.fillna(0).to_numpy() / expected
    squares = np.sum(left**2, axis=0) + 1e-12
    gram = left / squares @ left.T

    def overall(order: np.ndarray) -> float:
        free = np.sum(gram * rest[np.ix_(order, order)]) + 1e-12
        return np.sum(tested[order] * (gram @ tested[order])) / free

    def best(order: np.ndarray) -> float:
        between, lost = (np.sum((x[order].T @ left) ** 2, axis=0) for x in (tested, null))
        return np.max(between / (squares - between - lost + min(noise.prior_df, count)))

    orders = run.generator(5).permuted(np.tile(np.arange(count), (_SHUFFLES, 1)), axis=1)
    p, unbeaten = 1.0, False
    for statistic, used in ((overall, orders), (best, orders[:_COSTLY_SHUFFLES])):
        observed = statistic(np.arange(count))
        gain = np.array([statistic(order) for order in used]) / (observed + 1e-12) - 1
        p = min(p, 2 * (1 + np.sum(gain > -1e-7)) / (1 + len(used)))
        unbeaten |= bool(gain.max() < 1e-7)
        if p <= SIGNIFICANCE:
            return p
    return np.nan if unbeaten else p
