"""Draws from the prior and from the likelihood, on the standardised scale. All on the host."""

import numpy as np
from jaxtyping import Float, Int

from omiczoo.models.csimm.design import Design
from omiczoo.models.csimm.value.density import Hyperparameters, Parameters

_LEAST_PRECISION = 1e-24  # the prior's tail reaches past what a float can invert


def draw_hyperparameters(generator: np.random.Generator, design: Design) -> Hyperparameters:
    conditions = design.sizes > 0
    tau, degrees, variance, noise_degrees, noise_variance = generator.chisquare(
        1, (5, len(conditions))
    )
    centre = generator.normal(size=conditions.shape) * conditions
    concentrations = 1 / generator.chisquare(1, 2)
    return Hyperparameters._make(
        [centre, tau, 1 / degrees, variance, 1 / noise_degrees, noise_variance, *concentrations]
    )


def draw_parameters(
    generator: np.random.Generator, design: Design, genes: int, hyper: Hyperparameters
) -> Parameters:
    """Draw the clusters and their parameters, with a slot for each gene at both levels."""
    conditions = design.sizes > 0
    contexts, width = conditions.shape
    global_labels = np.arange(genes, dtype=np.int32)
    if contexts > 1:
        global_labels = _seat(generator, genes, float(hyper.global_concentration))
    local_labels, count = np.zeros((contexts, genes), np.int32), int(global_labels.max()) + 1
    for labels in local_labels:
        labels[:count] = _seat(generator, count, float(hyper.local_concentration))

    def precisions(degrees: np.ndarray, variance: np.ndarray) -> np.ndarray:
        draws = generator.gamma(degrees / 2, 2 / (degrees * variance), (genes, contexts))
        return np.maximum(draws, _LEAST_PRECISION)

    centre, tau, *variation = map(np.asarray, hyper[:6])
    offsets = generator.normal(size=(genes, contexts, width)) / np.sqrt(tau)[:, None]
    means = ((centre + offsets) * conditions).swapaxes(0, 1)
    noise = design.replicated / precisions(*variation[2:])
    return Parameters._make(
        [global_labels, local_labels, means, precisions(*variation[:2]).T, noise, hyper]
    )


def draw_values(
    generator: np.random.Generator, design: Design, parameters: Parameters
) -> Float[np.ndarray, "genes samples"]:
    """Draw each gene's true profile from its local clusters, and then each replicate."""
    labels = np.asarray(parameters.gene_labels).T
    own = np.arange(labels.shape[1]), labels
    means, precisions = np.asarray(parameters.means)[own], np.asarray(parameters.precisions)[own]
    profiles = generator.normal(means, precisions[..., None] ** -0.5)
    errors = np.sqrt(np.asarray(parameters.noise))[:, design.context]
    return generator.normal(profiles[:, design.context, design.condition], errors)


def _seat(
    generator: np.random.Generator, items: int, concentration: float
) -> Int[np.ndarray, " items"]:
    """A Chinese restaurant process: each item follows an earlier one, or starts a cluster."""
    order = np.arange(items)
    leader = np.minimum(generator.random(items) * (order + concentration), order).astype(int)
    for _ in range(int(items).bit_length()):
        leader = leader[leader]
    return np.unique(leader, return_inverse=True)[1].astype(np.int32)
