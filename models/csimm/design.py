"""From a genes × samples matrix to the padded profiles that the model reads. All on the host."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from omiczoo.models.csimm.density import Profiles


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


def summarise(
    values: Float[np.ndarray, "genes samples"], design: Design, floor: float, dtype: Any = float
) -> Profiles:
    """Reduce standardised values, with NaN where one is missing, to their sufficient statistics."""
    seen, shape = ~np.isnan(values), (len(values), *design.sizes.shape)
    cells: Any = (slice(None), *design)

    def total(terms: np.ndarray) -> np.ndarray:
        sums = np.zeros(shape)
        np.add.at(sums, cells, np.where(seen, terms, 0))
        return sums

    replicates = total(seen)
    means = total(values) / np.maximum(replicates, 1)
    scatter = total((values - means[cells]) ** 2).sum(-1)
    levels = np.unique(replicates[replicates > 0]) if seen.any() else np.ones(1)
    parts = (np.asarray(x, dtype) for x in (means, replicates, scatter, levels, design.sizes > 0))
    return Profiles._make([*parts, design.replicated, np.asarray(floor, dtype)])
