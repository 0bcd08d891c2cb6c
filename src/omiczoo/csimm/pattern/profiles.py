"""Between the user's samples and the patterns that `cluster_by="pattern"` clusters."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from omiczoo.csimm.layout import Layout
from omiczoo.inference.csimm.pattern.whitening import to_patterns
from omiczoo.models.csimm.pattern.density import Patterns
from omiczoo.results.labelled import Groups

Values = Float[np.ndarray, "genes samples"]


def patterns_of(
    values: Values, layout: Layout, whitening: np.ndarray, dtype: Any = float
) -> Patterns:
    context = layout.design.context[np.unique(layout.cells, return_index=True)[1]]
    return to_patterns(layout.average(values), whitening, context, dtype)


def stored_patterns(groups: Groups, values: Values | None = None) -> Patterns:
    """Of the fitted genes, or of other `values` from the same samples."""
    stored = groups["constant_data"]
    values = groups["observed_data"]["expression"].values if values is None else values
    return patterns_of(values, Layout.from_dataset(stored), stored["whitening"].values)


def restore(
    generator: np.random.Generator, patterns: Float[np.ndarray, "genes axes"], groups: Groups
) -> Values:
    """Give new patterns the fitted genes' baselines, sizes and scatter of replicates."""
    stored, values = groups["constant_data"], groups["observed_data"]["expression"].values
    layout, whitening = Layout.from_dataset(stored), stored["whitening"].values
    means = pd.DataFrame(layout.average(values))
    baselines = means.mean(axis=1).fillna(0).to_numpy()[:, None]
    changes = (means - baselines).fillna(0).to_numpy() @ whitening
    sizes = np.linalg.norm(changes, axis=1) / np.sqrt(np.maximum(means.count(axis=1), 1))
    profiles = baselines + np.asarray(sizes)[:, None] * patterns @ np.linalg.pinv(whitening, 1e-9)

    degrees = np.maximum((~np.isnan(values)).sum(1) - means.count(axis=1).to_numpy(), 1)
    scatter = np.nansum((values - means.to_numpy()[:, layout.cells]) ** 2, 1) / degrees
    errors = generator.normal(size=values.shape) * np.sqrt(scatter)[:, None]
    return (profiles - layout.average(errors))[:, layout.cells] + errors
