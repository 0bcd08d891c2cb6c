"""How well the states of one replicate predict those of another."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import softmax

from omiczoo.inference.mbasic import pattern_procedure
from omiczoo.inference.mbasic.e_step import log_states_by_sample
from omiczoo.inference.mbasic.layout import cast
from omiczoo.inference.mbasic.levels import scaling
from omiczoo.inference.mbasic.procedure import Outcome
from omiczoo.inference.runtime import Run
from omiczoo.mbasic.pattern_findings import SIGNIFICANCE
from omiczoo.mbasic.prepare import Prepared
from omiczoo.mbasic.settings import MBASICSettings
from omiczoo.mbasic.tables import AGREEMENT
from omiczoo.results.labelled import evenly

_LOCI = 5000
_SHUFFLES = 999

States = Float[np.ndarray, "states loci"]


def of_values(
    model: MBASICSettings, prepared: Prepared, outcome: Outcome, run: Run
) -> pd.DataFrame:
    """Call each sample by itself, at its condition's prevalence, and compare it with the next."""
    pairs = [
        (condition, members[at], members[(at + 1) % len(members)])
        for condition, members in _replicated(prepared)
        for at in range(len(members) if len(members) > 2 else 1)
    ]
    if not pairs or model.family == "observed":
        return _table([])
    chosen = evenly(prepared.observations.units, _LOCI)
    cells, design = prepared.observations.subset(chosen)
    arguments = cast((outcome.parameters._replace(own=None), design, cells), run)
    alone = log_states_by_sample(model._spec(prepared.covariate).emission, *arguments)
    prevalence = outcome.units.states[..., chosen].mean(axis=-1, keepdims=True, dtype=float)
    states = softmax(np.asarray(alone) + np.log(prevalence + 1e-12)[design.condition], axis=1)
    return _table([_row(prepared, k, [a], [b], states[a], states[b]) for k, a, b in pairs])


def of_patterns(
    model: MBASICSettings, prepared: Prepared, fitted: pattern_procedure.Fitted, run: Run
) -> pd.DataFrame:
    """Call the odd and the even replicates apart, so that they share no baseline."""
    replicated = list(_replicated(prepared))
    if len(replicated) < 2:
        return _table([])
    some = prepared.observations.subset(pattern_procedure.sampled_units(prepared.observations))

    def states(half: int) -> np.ndarray:
        kept = np.concatenate([members[half::2] for _, members in replicated])
        value = np.full_like(some.cells.value, np.nan)
        value[kept] = some.cells.value[kept]
        seen = some._replace(cells=some.cells._replace(value=value))
        loci, _ = pattern_procedure.apply(model._logged, model.fold_change, fitted, seen, run)
        measured = np.eye(some.conditions)[:, some.design.condition] @ ~np.isnan(value) > 0
        return np.where(measured[:, None], loci.states, np.nan)

    odd, even = states(0), states(1)
    return _table([_row(prepared, k, m[::2], m[1::2], odd[k], even[k]) for k, m in replicated])


def permutation_p(
    model: MBASICSettings, prepared: Prepared, fitted: pattern_procedure.Fitted, run: Run
) -> float:
    """How often shuffled labels explain as much of the variance of all loci (Anderson, 2001).

    The loci of one sample err together, which the model does not know. NaN means that the samples
    are too few for any labels to stand out.
    """
    some = prepared.observations.subset(pattern_procedure.sampled_units(prepared.observations))
    logs = pd.DataFrame(np.log(some.cells.value / scaling(fitted.noise, some) + 0.5))
    logs -= logs.mean()
    if model.depth is None:
        logs = logs.sub(logs.mean(axis=1), axis=0)
    standard = (logs / (logs.std() + 1e-9)).fillna(0).to_numpy()
    gram, condition = standard @ standard.T, some.design.condition
    together = (condition[:, None] == condition) / np.bincount(condition)[condition]
    orders = run.generator(5).permuted(np.tile(np.arange(len(gram)), (_SHUFFLES, 1)), axis=1)
    shuffled = (together[np.ix_(order, order)] for order in orders)
    same, gain = np.array(
        [(np.array_equal(x, together), np.sum(gram * (x - together))) for x in shuffled]
    ).T
    if same.mean() > SIGNIFICANCE / 2:
        return np.nan
    return (1 + np.sum(gain >= 0)) / (1 + _SHUFFLES)


def _replicated(prepared: Prepared) -> Iterator[tuple[int, list[int]]]:
    for condition in range(len(prepared.conditions)):
        members = np.flatnonzero(prepared.observations.design.condition == condition)
        if len(members) > 1:
            yield condition, members.tolist()


def _row(
    prepared: Prepared,
    condition: int,
    first: Sequence[int],
    second: Sequence[int],
    one: States,
    other: States,
) -> list[Any]:
    """`uncertain` adds the two sides' expected errors: at most so many calls should differ."""
    names = [", ".join(prepared.samples[at] for at in side) for side in (first, second)]
    both = ~np.isnan(one[0] + other[0])
    if not both.any():
        return [prepared.conditions[condition], *names, *[np.nan] * 4]
    sides = np.stack([one[:, both], other[:, both]]).astype(float)
    calls = sides.argmax(axis=1)
    shares = (calls[:, None] == np.arange(len(one))[:, None]).mean(axis=-1)
    agreement, chance = np.mean(calls[0] == calls[1]), shares[0] @ shares[1]
    # Cohen's kappa is all noise when nearly every locus is in one state.
    kappa = (agreement - chance) / (1 - chance) if chance < 0.95 else np.nan
    uncertain = (1 - sides.max(axis=1)).mean(axis=1).sum()
    return [
        prepared.conditions[condition],
        *names,
        agreement,
        uncertain,
        kappa,
        _spread(prepared, first, second),
    ]


def _spread(prepared: Prepared, first: Sequence[int], second: Sequence[int]) -> float:
    """The standard deviation of the sides' log2 ratio, over the stronger half of the loci."""
    values = prepared.observations.cells.value[:, evenly(prepared.observations.units, _LOCI)]
    one, other = (
        np.log2(1 + values[list(side)].mean(axis=0, dtype=float)) for side in (first, second)
    )
    strength = np.nansum(values, axis=0)
    kept = ~np.isnan(one + other) & (strength >= np.median(strength))
    return float(np.std((one - other)[kept])) if kept.any() else np.nan


def _table(rows: list[list[Any]]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=AGREEMENT)
