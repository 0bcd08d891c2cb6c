"""A screen's choice of genes, which a permutation test can make again under other labels."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from omiczoo.io.screened import Rule
from omiczoo.preprocessing import anova
from omiczoo.preprocessing.blocks import Labels, LeastSquares


class Selection(NamedTuple):
    passing: Bool[np.ndarray, " genes"]
    kept: Bool[np.ndarray, " genes"]  # the best of those
    test: anova.FTest | None = None
    fdr: Float[np.ndarray, " genes"] | None = None
    prior: anova.VariancePrior | None = None


class Selector:
    def __init__(
        self, values: Float[np.ndarray, "genes samples"], block: Labels, rule: Rule
    ) -> None:
        self._values, self._block, self._rule = values, block, rule
        self._models = LeastSquares(values)
        self._without = self._models.fit(0 * block, block)
        squares, degrees, _ = self._models.fit(0 * block, 0 * block)
        self.variance = squares / np.where(degrees > 0, degrees, np.nan)

    def select(self, group: Labels) -> Selection:
        rule, prior = self._rule, None
        passing = self.variance > rule.min_variance
        if rule.test == "none":
            return Selection(passing, self._best(passing, -self.variance))
        if rule.test == "welch":
            test = anova.welch_f(anova.summarise(self._values, group))
        else:
            squares, degrees, _ = self._models.fit(group, self._block)
            between = np.maximum(self._without.squares - squares, 0)
            test, prior = anova.moderate(between, self._without.degrees - degrees, squares, degrees)
        fdr = anova.benjamini_hochberg(test.p)
        passing &= fdr <= rule.fdr
        return Selection(passing, self._best(passing, -test.statistic, test.p), test, fdr, prior)

    def _best(self, passing: np.ndarray, *keys: np.ndarray) -> np.ndarray:
        """The `top` genes with the lowest keys, of which the last counts first."""
        if self._rule.top is None:
            return passing
        genes, kept = np.flatnonzero(passing), np.zeros_like(passing)
        kept[genes[np.lexsort([key[genes] for key in keys])[: self._rule.top]]] = True
        return kept
