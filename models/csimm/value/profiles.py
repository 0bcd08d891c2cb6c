"""From a genes × samples matrix to the padded profiles that the model reads. On the host."""

from typing import Any

import numpy as np
from jaxtyping import Float

from omiczoo.models.csimm.design import Design
from omiczoo.models.csimm.value.density import Profiles


def summarise(
    values: Float[np.ndarray, "genes samples"], design: Design, floor: float, dtype: Any = float
) -> Profiles:
    """Reduce standardised values, with NaN where one is missing, to their sufficient statistics."""
    replicates, means = design.cell_means(values)
    scatter = design.totals((values - means[:, design.context, design.condition]) ** 2).sum(-1)
    levels = np.unique(replicates[replicates > 0]) if replicates.any() else np.ones(1)
    parts = (np.asarray(x, dtype) for x in (means, replicates, scatter, levels, design.sizes > 0))
    return Profiles._make([*parts, design.replicated, np.asarray(floor, dtype)])
