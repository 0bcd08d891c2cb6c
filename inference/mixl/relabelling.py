"""Undo label switching in posterior draws, by matching each draw's clusters to the EM fit's."""

import numpy as np
from jaxtyping import Int

from omiczoo.inference.relabelling import match_labels
from omiczoo.models.mixl.gaussians import Gaussians
from omiczoo.models.mixl.structure import Structure


def align(
    draws: Gaussians, reference: Gaussians, structure: Structure
) -> Int[np.ndarray, "draws leaves"]:
    """For each draw, which of its leaves to report under each label.

    Leaves are matched by cross-entropy. Only a swap that keeps the tree and the zeros is a
    symmetry of the posterior, so no other is made.
    """
    precisions = np.linalg.inv(reference.covariances)
    gaps = draws.means[:, None] - reference.means[:, None]
    costs = np.einsum("rij,dmij->drm", precisions, draws.covariances)
    costs += np.sum(gaps @ precisions * gaps, axis=-1)
    same_node = structure.tree[:, :, None] == structure.tree[:, None]
    orders = match_labels(costs, structure.active)
    moved = same_node[:, orders[:, :, None], orders[:, None]]
    symmetric = np.all(moved == same_node[:, None], axis=(0, 2, 3))
    return np.where(symmetric[:, None], orders, np.arange(structure.leaves))
