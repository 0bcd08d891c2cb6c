"""What EM carries from step to step, and its packed form: one table with a row for each leaf.

A search makes thousands of short runs. As a single array, a state costs the driver a fraction of
the time to copy, and padding it to a compiled size is a matter of adding rows.
"""

from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from omiczoo.models.mixl.gaussians import Parameters
from omiczoo.models.mixl.structure import Structure


class State(NamedTuple):
    """A start need not obey its structure: every step after the first does."""

    parameters: Parameters
    structure: Structure
    scales: Any  # (levels, leaves): what multiplies a shared covariance at each node
    shrinkage: Any  # (leaves,): ν, the number of imagined genes with the overall covariance
    averages: Any  # (leaves, conditions): the genes' mean in the last E-step


def pack(state: State) -> Any:
    """Works on NumPy and JAX arrays alike, as `unpack` does."""
    parameters, (tree, active, covariance, pinned), scales, shrinkage, averages = state
    arrays, leaves = shrinkage.__array_namespace__(), len(shrinkage)
    common = [arrays.broadcast_to(part, (leaves, part.size)) for part in (covariance, pinned)]
    parts = *parameters, tree.T, active, *common, scales.T, shrinkage, averages
    return arrays.concat(
        [part.reshape(leaves, -1).astype(shrinkage.dtype) for part in parts], axis=1
    )


def unpack(table: Any, conditions: int, levels: int) -> State:
    widths = [1, conditions, conditions**2, conditions]
    widths += [levels, conditions, 1, conditions, levels, 1, conditions]
    parts = [table[:, low:high] for low, high in pairwise(accumulate(widths, initial=0))]
    weights, means, whitening, variances, tree, active, covariance, pinned = parts[:8]
    scales, shrinkage, averages = parts[8:]
    return State(
        Parameters(weights[:, 0], means, whitening.reshape(-1, conditions, conditions), variances),
        Structure(
            tree.T.astype("int32"), active > 0, covariance[0, 0].astype("int32"), pinned[0] > 0
        ),
        scales.T,
        shrinkage[:, 0],
        averages,
    )


def capacity(leaves: int, most: int) -> int:
    """The leaves to compile for, in a search that goes up to `most`.

    Each capacity costs seconds, and each spare leaf a little time, so capacities double.
    """
    return min(2 ** (max(leaves, 8) - 1).bit_length(), 4 * -(-max(leaves, most, 8) // 4))


def pad(state: State, rows: int) -> Float[np.ndarray, "rows width"]:
    """Pack a state, adding copies of its first leaf that have weight zero."""
    leaves = state.structure.leaves
    table = pack(state)[np.where(np.arange(rows) < leaves, np.arange(rows), 0)]
    table[leaves:, 0] = 0
    return table
