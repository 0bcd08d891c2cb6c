"""Where a chain starts, and how many slots it has for clusters. All on the host."""

import math
from typing import Any

import numpy as np
from scipy.cluster.vq import vq

from omiczoo.inference.csimm.categorical import GROUP
from omiczoo.models.csimm.value.density import Hyperparameters, Parameters, Profiles

# The share of the slots that each chain starts with, in turn: some too many, some too few.
_CROWDING = (0.5, 0.125, 0.35, 0.25)


def capacities(genes: int, contexts: int) -> tuple[int, int]:
    """The global slots, which always suffice, and the local slots to start with.

    Global slots hold a cluster for every gene, and more empty ones than will ever be drawn.
    Growing the local slots compiles the sweep again, so they start ample.
    """
    local_slots = GROUP * max(2, math.ceil(2.7 * math.sqrt(genes) / GROUP))
    return genes if contexts == 1 else 16 * math.ceil((1.15 * genes + 48) / 16), local_slots


def enlarged(parameters: Parameters) -> Parameters:
    """The same parameters with twice the local slots, and at least 96 more."""
    return padded(parameters, max(parameters.precisions.shape[1], 96))


def padded(parameters: Parameters, local_slots: int) -> Parameters:
    more = [(0, 0)] * (parameters.precisions.ndim - 1) + [(0, local_slots)]
    arrays: dict[str, Any] = {
        "means": np.pad(parameters.means, [*more, (0, 0)]),
        "precisions": np.pad(parameters.precisions, more, constant_values=1),
    }
    return parameters._replace(**arrays)


def scattered(generator: np.random.Generator, profiles: Profiles, chain: int) -> Parameters:
    """Gather genes around random genes, and those in each context around a random few of them."""
    values = np.asarray(profiles.means)
    genes, contexts, width = values.shape
    slots, local_slots = capacities(genes, contexts)
    crowding = _CROWDING[chain % len(_CROWDING)]
    if contexts == 1:
        global_labels, heads = np.arange(genes), values
    else:
        heads = generator.permutation(values)[: math.ceil(crowding * min(slots, genes))]
        global_labels = vq(values.reshape(genes, -1), heads.reshape(len(heads), -1))[0]

    local_labels = np.zeros((contexts, slots), np.int32)
    means = np.zeros((contexts, local_slots, width))
    count = min(len(heads), math.ceil(crowding * local_slots))
    variance = np.ones(contexts)
    for context in range(contexts):
        means[context, :count] = generator.permutation(heads[:, context])[:count]
        labels = vq(heads[:, context].astype(float), means[context, :count])[0]
        local_labels[context, : len(heads)] = labels
        residuals = values[:, context] - means[context, labels[global_labels]]
        variance[context] = max(np.mean(residuals**2), 0.01)

    degrees = np.maximum(np.asarray(profiles.replicates) - 1, 0).sum((0, 2))
    noise = (np.sum(profiles.scatter, 0) + 0.01) / (degrees + 1) + profiles.floor
    ones = np.ones(contexts)
    hyper = (np.zeros((contexts, width)), ones, 4 * ones, variance, 4 * ones, noise)
    concentrations = max(1, len(heads) / 4), max(1, count / 4)
    continuous = (
        means,
        np.repeat(1 / variance[:, None], local_slots, 1),
        np.tile(noise * profiles.replicated, (genes, 1)),
    )
    arrays: list[Any] = [global_labels.astype(np.int32), local_labels]
    arrays += [np.asarray(part, values.dtype) for part in (*continuous, *hyper, *concentrations)]
    return Parameters._make([*arrays[:5], Hyperparameters(*arrays[5:])])
