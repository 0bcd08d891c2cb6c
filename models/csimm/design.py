"""Which samples make a context, and which of those are replicates."""

from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Float, Int

Cells = Float[np.ndarray, "genes contexts width"]


class Design(NamedTuple):
    """Each sample's context, and its condition's number within that context."""

    context: Int[np.ndarray, " samples"]
    condition: Int[np.ndarray, " samples"]

    @property
    def sizes(self) -> Int[np.ndarray, "contexts width"]:
        """The number of samples of each condition."""
        sizes = np.zeros((self.context.max() + 1, self.condition.max() + 1), int)
        np.add.at(sizes, self, 1)
        return sizes

    @property
    def replicated(self) -> np.ndarray:
        return self.sizes.max(axis=1) > 1

    def totals(self, terms: Float[np.ndarray, "genes samples"]) -> Cells:
        """Each condition's sum. NaN counts as nothing."""
        sums, cells = np.zeros((len(terms), *self.sizes.shape)), (slice(None), *self)
        np.add.at(sums, cast(Any, cells), np.where(np.isnan(terms), 0, terms))
        return sums

    def cell_means(self, values: Float[np.ndarray, "genes samples"]) -> tuple[Cells, Cells]:
        """How many values each condition has, and their mean, which is 0 if it has none."""
        replicates = self.totals(~np.isnan(values))
        return replicates, self.totals(values) / np.maximum(replicates, 1)
