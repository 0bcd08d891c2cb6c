"""How well the states of one replicate predict those of another."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from omiczoo.mbasic.prepare import Prepared
from omiczoo.mbasic.tables import AGREEMENT
from omiczoo.results.labelled import evenly

COMPARED_LOCI = 5000

States = Float[np.ndarray, "states loci"]


def replicated(prepared: Prepared) -> Iterator[tuple[int, list[int]]]:
    for condition in range(len(prepared.conditions)):
        members = np.flatnonzero(prepared.observations.design.condition == condition)
        if len(members) > 1:
            yield condition, members.tolist()


def agreement_of(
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
    values = prepared.observations.cells.value[
        :, evenly(prepared.observations.units, COMPARED_LOCI)
    ]
    one, other = (
        np.log2(1 + values[list(side)].mean(axis=0, dtype=float)) for side in (first, second)
    )
    strength = np.nansum(values, axis=0)
    kept = ~np.isnan(one + other) & (strength >= np.median(strength))
    return float(np.std((one - other)[kept])) if kept.any() else np.nan


def as_table(rows: list[list[Any]]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=AGREEMENT)
