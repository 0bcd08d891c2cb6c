"""A screen's choice of genes, which a permutation test can make again under other labels."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from omiczoo.io.screened import Rule
from omiczoo.preprocessing import anova
from omiczoo.preprocessing.linear import Basis, Values, from_own_value, least_squares, span
from omiczoo.preprocessing.strata import f_test


class Selection(NamedTuple):
    passing: Bool[np.ndarray, " genes"]
    kept: Bool[np.ndarray, " genes"]  # the best of those
    test: anova.FTest | None = None
    fdr: Float[np.ndarray, " genes"] | None = None
    prior: anova.VariancePrior | None = None


class Selector:
    """With `weights`, which depend on the design, it serves for that design alone."""

    def __init__(
        self, values: Values, rule: Rule, subject: np.ndarray | None, weights: Values | None = None
    ) -> None:
        self._values, self._rule = from_own_value(values), rule
        self._subject, self._weights = subject, weights
        _, squares, degrees = least_squares(self._values, span(np.ones((values.shape[1], 1))))
        self.variance = squares / np.where(degrees > 0, degrees, np.nan)

    def select(self, full: Basis, null: Basis, coefficients: np.ndarray | None = None) -> Selection:
        rule, prior = self._rule, None
        passing = self.variance > rule.min_variance
        if rule.test == "none":
            return Selection(passing, self._best(passing, -self.variance))
        if rule.test == "welch":  # whose model is groups, and nothing else
            group = np.unique((full @ full.T > 1e-9).argmax(axis=1), return_inverse=True)[1]
            test = anova.welch_f(anova.summarise(self._values, group))
        else:
            test, prior = f_test(
                self._values, full, null, self._weights, self._subject, coefficients
            )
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
