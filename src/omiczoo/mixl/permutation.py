"""A permutation test of clusters that were screened and found in the same data.

Under the null, samples of two levels are exchangeable within a time and block, or else
whole subjects are. Each permutation
screens again and clusters again, so its statistics are inflated by both choices, as the real ones
are. k-means stands in for the mixture, which is too slow to fit hundreds of times.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from omiczoo.inference.kmeans import k_means, nearest
from omiczoo.io.checks import notify
from omiczoo.io.data import Matrix
from omiczoo.io.screened import Screened
from omiczoo.mixl.form import Form
from omiczoo.preprocessing.blocks import Labels, remove_blocks
from omiczoo.preprocessing.linear import span
from omiczoo.preprocessing.selection import Selector

ALPHA = 0.05
_ENOUGH = 10  # permutations as extreme as the data, after which more would change no verdict
_FEWEST_GENES = 5
_SAMPLE = 600  # genes to which k-means is fitted
# The share of its genes' own variance that is added to a cluster's. Without it, a large cluster
# that was cut along the noise would outscore every small one that truly differs.
_MODERATION = 0.05

Order = Int[np.ndarray, " samples"]  # sample i takes the labels of sample order[i]


class Null(NamedTuple):
    """The statistics of k-means' clusters: first for the real labels, then for each permutation."""

    statistics: list[np.ndarray]

    @property
    def any_difference(self) -> float:
        """The p-value of the largest statistic. It is exact: all labellings are treated alike."""
        largest = np.array([each.max() for each in self.statistics])
        return float(np.mean(largest >= largest[0] * (1 - 1e-9)))

    def p_values(self, observed: np.ndarray) -> np.ndarray:
        """The share of the permutations' clusters whose statistic is as large."""
        shares = [
            np.mean(each >= observed[:, None] * (1 - 1e-9), axis=1) for each in self.statistics
        ]
        return np.maximum(np.mean(shares, axis=0), 1 / sum(map(len, self.statistics)))


class Comparison:
    """One later level against the reference, at the times that both have."""

    def __init__(self, sheet: pd.DataFrame, level: str, reference: str) -> None:
        times = [set(sheet["time"][sheet["level"] == name]) for name in (level, reference)]
        paired = sheet["level"].isin([level, reference]) & sheet["time"].isin(times[0] & times[1])
        self._used, self._later = paired.to_numpy(), (sheet["level"] == level).to_numpy()
        self._time, block, cell = (_numbered(sheet[c]) for c in ("time", "block", "condition"))
        strata = np.where(self._used, self._time * len(sheet) + block, -1)
        self._strata = np.where(self._used, strata, -1 - np.arange(len(sheet)))
        self.exchangeable = bool({*self._strata[self._later]} & {*self._strata[~self._later]})

        self._subject = _numbered(sheet["subject"]) if "subject" in sheet else None
        self._block, self._cells = block, _indicators(cell) * self._used[:, None]
        # A subject that has both levels is its own block, and one that has one is the unit.
        blocks = [block]
        if self._subject is not None:
            both = np.isin(self._subject, self._subject[self._used & self._later]) & np.isin(
                self._subject, self._subject[self._used & ~self._later]
            )
            blocks.append((self._subject + 1) * both * both[self._used].all())
        null = span(
            np.hstack([_indicators(f) * self._used[:, None] for f in (self._time, *blocks)])
        )
        self._residual = np.diag(self._used) - null @ null.T
        self.tested_df = span(self._residual @ self._cells).shape[1]
        self.residual_df = int(self._used.sum()) - null.shape[1] - self.tested_df

    def permutations(self, most: int, generator: np.random.Generator) -> list[Order]:
        """Up to `most` that group the samples differently from each other and from the sheet."""
        keys = generator.random((10 * most + 200, len(self._used)))
        keys[0] = np.linspace(0, 0.5, len(self._used), endpoint=False)
        orders = (
            _shuffled(self._strata, keys).argsort(axis=1)
            if self._subject is None
            else self._of_subjects(self._subject, keys)
        )
        later = self._later[orders]
        # Swapping the two levels whole, at one time, changes no statistic.
        first = np.argmax((self._time[:, None] == self._time) & self._used, axis=1)
        groupings = (later ^ later[:, first]) & self._used
        distinct = np.sort(np.unique(groupings, axis=0, return_index=True)[1])
        return list(orders[distinct[1 : most + 1]])

    def _of_subjects(self, subject: Labels, keys: np.ndarray) -> Int[np.ndarray, "orders samples"]:
        """Subjects of one level trade it within their block. One with both swaps them, or not."""
        members, keys = _indicators(subject) * self._used[:, None], keys[:, : subject.max() + 1]
        later, earlier = (side @ members > 0 for side in (self._later, ~self._later))
        strata = np.where(
            later ^ earlier, self._block[members.argmax(axis=0)], -1 - np.arange(len(later))
        )
        swapped = np.where(later & earlier, keys >= 0.5, later[_shuffled(strata, keys)] != later)
        opposite = (
            (self._time[:, None] == self._time) & (self._later[:, None] != self._later) & self._used
        )
        partner = np.argmax(
            opposite * (1 + (self._block[:, None] == self._block) + (subject[:, None] == subject)),
            axis=1,
        )
        return np.where(swapped[:, subject] & self._used, partner, np.arange(len(subject)))

    def statistics(
        self,
        genes: Float[np.ndarray, "genes samples"],
        members: Bool[np.ndarray, "clusters genes"],
        order: Order | None = None,
    ) -> Float[np.ndarray, " clusters"]:
        """The moderated F statistic of each cluster's mean, with the sample as the unit."""
        contrasts = span(self._residual @ self._cells[slice(None) if order is None else order])
        shares = members / np.maximum(members.sum(axis=1, keepdims=True), 1)

        def mean_squares(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            between = np.sum((rows @ contrasts) ** 2, axis=1)
            within = np.maximum(np.einsum("gs,gs->g", rows, rows) - between, 0)
            return between / self.tested_df, within / self.residual_df

        between, within = mean_squares(shares @ genes)
        noise = within + _MODERATION * shares @ mean_squares(genes)[1]
        return between / np.maximum(noise, 1e-12 * between + 1e-300)

    def residuals(self, genes: Float[np.ndarray, "genes samples"]) -> np.ndarray:
        """What times and blocks leave, which is the same under every permutation."""
        return genes @ self._residual


@dataclass(frozen=True)
class Genes:
    """The genes among which a permutation chooses, prepared without a look at the levels."""

    values: Float[np.ndarray, "genes samples"]
    sheet: pd.DataFrame
    form: Form
    screened: Screened | None = None

    @classmethod
    def of(
        cls,
        frame: pd.DataFrame,
        sheet: pd.DataFrame,
        form: Form,
        screened: Screened | None = None,
    ) -> "Genes":
        """Centre and scale the genes, and fill each gap with the mean at its time."""
        time, block = _numbered(sheet["time"]), _numbered(sheet["block"])
        values = remove_blocks(frame[sheet.index].to_numpy(float), time, block)
        seen, times = ~np.isnan(values), _indicators(time)
        values = np.nan_to_num(values - np.fmax.reduce(values, axis=1, keepdims=True))
        values -= seen * (values.sum(axis=1) / np.maximum(seen.sum(axis=1), 1))[:, None]
        values = np.where(seen, values, (values @ times / np.maximum(seen @ times, 1))[:, time])
        size = form.sizes(values)
        return cls(values / np.where(size > 0, size, 1), sheet, form, screened)

    def null(self, comparison: Comparison, orders: list[Order], clusters: int, seed: int) -> Null:
        """Stops once no difference can be claimed (Besag and Clifford 1991)."""
        residuals, choose = comparison.residuals(self.values), self._chooser()
        cells = _indicators(_numbered(self.sheet["condition"]))

        def score(order: Order) -> np.ndarray:
            kept = choose(order)
            profiles = self.values[kept] @ (cells[order] / np.maximum(cells[order].sum(axis=0), 1))
            members = self._cluster(profiles, clusters, np.random.default_rng(seed))
            return comparison.statistics(residuals[kept], members, order)

        statistics, extreme = [score(np.arange(len(self.sheet)))], 0
        for order in orders:
            statistics.append(score(order))
            extreme += statistics[-1].max() >= statistics[0].max()
            if extreme >= max(_ENOUGH, ALPHA * len(orders) + 1):
                break
        return Null(statistics)

    def _chooser(self) -> Callable[[Order], Any]:
        """The screen, as a function of the permutation. Voom's weights are left out of all."""
        if (screened := self.screened) is None:
            return lambda order: slice(None)
        selector = Selector(screened.candidates.to_numpy(), screened.rule, screened.subject)
        column, null = (
            screened.candidates.columns.get_indexer(self.sheet.index),
            span(screened.adjusted),
        )

        def choose(order: Order) -> np.ndarray:
            tested = screened.tested.copy()
            tested[column] = screened.tested[column[order]]
            full = span(np.c_[null, tested])
            return (
                selector.select(full, null).kept
                if full.shape[1] > null.shape[1] or screened.rule.test == "none"
                else screened.kept
            )

        return choose

    def _cluster(
        self, profiles: np.ndarray, clusters: int, generator: np.random.Generator
    ) -> Bool[np.ndarray, "clusters genes"]:
        count = min(clusters, len(profiles) // (2 * _FEWEST_GENES))
        if count < 2:
            return np.ones((1, len(profiles)), bool)
        points = self.form.points(profiles - profiles.mean(axis=1, keepdims=True))
        sample = points[generator.permutation(len(points))[:_SAMPLE]]
        members = nearest(points, k_means(sample, count, generator).centres) == np.c_[:count]
        return members[members.sum(axis=1) >= _FEWEST_GENES]


def _shuffled(strata: Labels, keys: np.ndarray) -> np.ndarray:
    """For each row of keys, a permutation within the strata. Rising keys move nothing."""
    orders = np.empty(keys.shape, int)
    orders[:, np.argsort(strata, kind="stable")] = np.argsort(strata + keys, axis=1)
    return orders


def _numbered(labels: pd.Series) -> Labels:
    return pd.factorize(labels)[0]


def _indicators(labels: Labels) -> Float[np.ndarray, "samples labels"]:
    return np.eye(labels.max() + 1)[labels]


def usable_screen(matrix: Matrix, *, tested: bool) -> Screened | None:
    """The matrix's screen, unless its genes or values have been changed since."""
    if (screened := matrix._screened) is None:
        return None
    kept, values = screened.candidates[screened.kept], matrix.values
    if set(values.index) == set(kept.index) and set(values.columns) <= set(kept.columns):
        shifts = (values - kept.loc[values.index, values.columns]).to_numpy()
        moved = np.fmax.reduce(shifts, axis=1) - np.fmin.reduce(shifts, axis=1)
        if not (moved > 1e-3).any():
            return screened
    if tested and screened.rule.test != "none":
        notify(
            f"The genes or values of {matrix.source} were changed after the screen, so the test of "
            "differences cannot repeat it, and its p-values may be too small. Screen last."
        )
    return None
