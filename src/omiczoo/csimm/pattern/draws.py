"""Draws of the model of patterns."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.cluster.hierarchy import fcluster

from omiczoo.csimm import partition, tree
from omiczoo.csimm.draws import Draws, Predictor, Values
from omiczoo.csimm.pairs import Labels, Similarity, compact, to_polar
from omiczoo.csimm.pattern.profiles import restore, stored_patterns
from omiczoo.csimm.pattern.storage import modules_of
from omiczoo.csimm.storage import pooled
from omiczoo.inference.csimm.pattern import predictive
from omiczoo.inference.csimm.pattern.kernel import LOCAL_SLOTS
from omiczoo.inference.runtime import Run
from omiczoo.models.csimm.pattern import simulate
from omiczoo.models.csimm.pattern.density import Patterns
from omiczoo.results.labelled import draw_count

_CONSENSUS = 0.15  # the mean PPP that joins two groups: from 0.1 to 0.2, seeds agree best
_CROWDED_SHARE = 0.9  # of the slots for modules


class PatternDraws(Draws):
    quantity = "Expression, as each gene's z-score"
    partner_label = "global_label"

    @cached_property
    def patterns(self) -> Patterns:
        return stored_patterns(self.groups)

    def shown(self) -> pd.DataFrame:
        means = super().shown()
        return means.sub(means.mean(axis=1), axis=0).div(means.std(axis=1).replace(0, 1), axis=0)

    def views(self) -> list[np.ndarray]:
        return [*super().views(), np.asarray(self.patterns.values)]

    def polar_profiles(self) -> Iterator[Float[np.ndarray, "genes axes"]]:
        """A pattern has length 1, and the unit vector of a gene in no module is 0."""
        means = self.groups["clusters"]["module_mean"].values
        for chain, labels in zip(
            means, modules_of(self.groups).reshape(*means.shape[:2], -1), strict=True
        ):
            units = chain / np.linalg.norm(chain, axis=-1, keepdims=True)
            units[:, 0] = 0
            polar = np.ones((len(self.values), 1 + units.shape[-1]), np.float32)
            polar[:, 1:] = sum(x[z] for x, z in zip(units, labels, strict=True)) / len(units)
            yield polar

    def pooled_profiles(self) -> Float[np.ndarray, "genes axes"]:
        """Half the weight goes to the genes' own patterns, which rank the pairs within a module."""
        polar, own = super().pooled_profiles(), to_polar(np.asarray(self.patterns.values))[:, 1:]
        return np.hstack([polar[:, :1], np.hstack([polar[:, 1:], own]) / np.sqrt(2)])

    def clustering(self, merges: np.ndarray, labels: Labels, run: Run) -> partition.Clustering:
        if self.settings.method == "gibbs":
            return partition.sure_members(partition.choose(merges, labels), labels)
        # Each start divides a large module in a way of its own, so their consensus is taken.
        together = Similarity(np.ones((labels.shape[1], 1)), compact(labels), ppp_weight=1)
        cut = fcluster(tree.build(together, labels[0], run), 1 - _CONSENSUS, "distance")
        return partition.numbered(cut)

    def predictor(self, values: Values, traits: np.ndarray, leave_out: bool, run: Run) -> Predictor:
        patterns, labels = stored_patterns(self.groups, values), modules_of(self.groups)
        means = pooled(self.groups, "module_mean")
        concentrations = self.groups["posterior"]["global_concentration"].values.ravel()
        return lambda at: predictive.predict(
            patterns, labels[at], means[at], concentrations[at], traits, leave_out
        )

    def replicate(self, generator: np.random.Generator, *, prior: bool, reseat: bool) -> Values:
        groups, fitted, genes = self.groups, self.patterns, len(self.values)
        index = generator.integers(draw_count(groups))
        means, labels = pooled(groups, "module_mean")[index], modules_of(groups)[index]
        grades = pooled(groups, "grade")[index]
        if prior:
            drawn, means = simulate.draw_modules(generator, fitted, len(means), LOCAL_SLOTS)
            labels, grades = np.asarray(drawn.labels), np.asarray(drawn.grades)
        elif reseat:
            labels = generator.choice(labels, genes)
            grades = generator.integers(len(fitted.correlations), size=genes)
        patterns = simulate.draw_patterns(generator, fitted, labels, grades, means)
        return restore(generator, patterns, groups)

    def remarks(self) -> list[str]:
        flat = int(self.patterns.flat.sum())
        return [f"{flat:,} of the genes never change, so they are in no cluster."] * (flat > 0)

    def cautions(self) -> list[str]:
        room = self.groups["clusters"].sizes["slot"] - 1
        if self.groups["posterior"]["global_clusters"].mean() < _CROWDED_SHARE * room:
            return []
        return [
            f"The fit uses nearly all {room} modules that these genes have room for, so some "
            "modules may be joined. Fit each branch of the tree by itself to see them."
        ]
