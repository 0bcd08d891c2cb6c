"""Draws of modules and of whitened patterns. All on the host."""

import numpy as np
from jaxtyping import Float, Int

from omiczoo.models.csimm.pattern.density import (
    APART,
    BASELINE,
    LARGEST_TOLERANCE,
    PRIOR_MEANS,
    PatternParameters,
    Patterns,
    Scales,
)


def draw_modules(
    generator: np.random.Generator, patterns: Patterns, slots: int, local_slots: int
) -> tuple[PatternParameters, Float[np.ndarray, "slots axes"]]:
    """Draw the pattern model's parameters and each μ, for data shaped like `patterns`."""
    (genes, axes), contexts = patterns.values.shape, patterns.contexts.shape[1]
    scales = Scales(*generator.exponential(PRIOR_MEANS))
    while scales.tolerance >= LARGEST_TOLERANCE:
        scales = Scales(*generator.exponential(PRIOR_MEANS))

    def seat(items: int, slots: int, concentration: float, special: int) -> np.ndarray:
        prior = np.r_[np.ones(special), np.full(slots - special, concentration / (slots - special))]
        return generator.choice(slots, items, p=generator.dirichlet(prior)).astype(np.int32)

    labels = seat(genes, slots, float(scales.global_concentration), 1)
    local_labels, local_means = np.full((slots, 1), APART, np.int32), np.zeros((1, axes))
    if contexts > 1:
        local = float(scales.local_concentration)
        local_labels = np.column_stack(
            [seat(slots, local_slots, local, 2) for _ in range(contexts)]
        )
        local_means = generator.normal(size=(local_slots, axes))
        local_means[: BASELINE + 1] = 0
    rows = local_labels[:, np.argmax(patterns.contexts, 1)]
    deviations = np.sqrt(np.where(rows > APART, scales.tolerance, scales.variance))
    means = generator.normal(np.take_along_axis(local_means, rows, 0), deviations)
    grades = generator.integers(len(patterns.correlations), size=genes, dtype=np.int32)
    values = draw_patterns(generator, patterns, labels, grades, means)
    return PatternParameters._make(
        [labels, grades, local_labels, local_means, scales, values]
    ), means


def draw_patterns(
    generator: np.random.Generator,
    patterns: Patterns,
    labels: Int[np.ndarray, " genes"],
    grades: Int[np.ndarray, " genes"],
    means: Float[np.ndarray, "slots axes"],
) -> Float[np.ndarray, "genes axes"]:
    correlations = (np.asarray(patterns.correlations)[grades] * (labels > 0))[:, None]
    return generator.normal(correlations * means[labels], np.sqrt(1 - correlations**2))
