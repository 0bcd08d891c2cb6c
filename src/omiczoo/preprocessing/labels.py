"""Samples that are unlike their replicates, or seem to carry another's label."""

import numpy as np
import pandas as pd

from omiczoo.preprocessing.duplicates import distances
from omiczoo.validation.errors import listing

# How many times as far from its replicates as is usual a sample may be; and if it is also that much
# nearer to another condition.
_STRAY, _MISLABELLED = 3, 1.75
_SWAPPED = 1.15  # how much nearer each must lie to the other's replicates; chance gives up to 1.1
_MANY = 24  # samples, beyond which chance has enough tries to reach further
_COMPENDIUM = 100  # samples, from which several studies are likely to be mixed
_APART = 0.9  # replicates are at most this far apart, against samples of different conditions


def unlike_replicates(profiles: np.ndarray, table: pd.DataFrame) -> dict[str, str]:
    names, group = table.index, table["condition"].to_numpy(object)
    same = (group[:, None] == group) & (group != "") & ~np.eye(len(group), dtype=bool)
    if (replicated := same.any(axis=1)).sum() < 4:
        return {}
    distance = distances(profiles)
    own = np.where(same, distance, np.inf).min(axis=1)
    others = np.where(group[:, None] != group, distance, np.inf)
    remoteness = np.median(distance, axis=1)
    # The noise of counts grows as the depth falls.
    depth = table["depth"].fillna(1)
    noise = np.sqrt(np.fmax(1, (depth.median() / depth).to_numpy()))
    usual, problems = np.median(own[replicated]), {}
    if not usual:
        return {}
    # In a compendium many conditions are as alike as replicates, so such a neighbour is no sign.
    telling = np.quantile(others.min(axis=1), 0.05) if len(names) > _COMPENDIUM else np.inf
    for at in np.flatnonzero(replicated):
        mates, nearest = np.flatnonzero(same[at]), others[at].argmin()
        # Some conditions are noisier than others, which their other replicates then show.
        expected = usual * max(noise[at], noise[mates].min())
        excess = own[at] / (max(expected, own[mates].min()) if len(mates) > 1 else expected)
        problem = (
            f"is {own[at] / usual:.1f} times as far from its replicates "
            f"({listing(names[mates], 3)}) as is usual"
        )
        if excess > _MISLABELLED and others[at, nearest] < min(own[at] / _MISLABELLED, telling):
            problems[names[at]] = (
                f"{problem}, and is like {names[nearest]!r}, so a label may be wrong"
            )
        elif excess > _STRAY and (len(mates) > 1 or remoteness[at] >= remoteness[mates[0]]):
            problems[names[at]] = problem
    for pair in _swaps(distance, same, group):
        for one, other in (pair, pair[::-1]):
            problems[names[one]] = (
                f"fits the replicates of {names[other]!r} better than its own, and the reverse, "
                "so their labels may be swapped"
            )
    return problems


def _swaps(distance: np.ndarray, same: np.ndarray, group: np.ndarray) -> list[tuple[int, int]]:
    """Two samples that each fit the other's place. That is rarer by chance than one that strays."""
    mates = same.sum(axis=1)
    rivals = np.outer(mates > 0, mates > 0) & (group[:, None] != group)
    if not rivals.any() or np.median(distance[same]) > _APART * np.quantile(distance[rivals], 0.75):
        return []  # something else than the conditions, such as the donor, sets the distances
    to_mates = np.sqrt(distance**2 @ same.T / np.maximum(mates, 1))  # from a sample to another's
    gain = np.where(rivals, np.diag(to_mates) / np.maximum(to_mates, 1e-12), 0)
    astray = np.diag(to_mates) > _SWAPPED * np.median(np.diag(to_mates)[mates > 0])
    mutual = np.triu(np.minimum(gain, gain.T)) * np.outer(astray, astray)
    least = _SWAPPED + 0.1 * max(np.log2(len(group) / _MANY), 0)
    pairs: list[tuple[int, int]] = []
    first, second = np.nonzero(mutual > least)
    for at in np.argsort(-mutual[first, second], kind="stable"):
        # A swap makes the replicates of both seem out of place too.
        if not {group[first[at]], group[second[at]]} & {group[x] for pair in pairs for x in pair}:
            pairs.append((first[at], second[at]))
    return pairs
