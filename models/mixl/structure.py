"""Which parameters of a MIX_L mixture are free: its tree, its zeros and its covariance form."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

COVARIANCES = ("full", "tied", "scaled", "diagonal")
PINNED_VARIANCE = 1e-3  # of a pinned condition, relative to its variance over all genes


class Design(NamedTuple):
    """How coefficients make a mean. Conditions are in order of level.

    `matrix` (W) is square, invertible and block lower triangular: coefficient d belongs to the
    level of condition d, and moves no earlier level. A design with fewer coefficients than
    conditions is filled up with columns that are not `usable`.
    """

    matrix: Float[np.ndarray, "conditions conditions"]
    level: Int[np.ndarray, " conditions"]
    usable: Bool[np.ndarray, " conditions"]

    @property
    def levels(self) -> int:
        return int(self.level[-1]) + 1


class Structure(NamedTuple):
    """One model among those that a search compares.

    `tree[v, m]` names the node of level v above leaf m, by the first leaf under that node. At the
    last level each leaf is its own node. `active` marks the coefficients that are not held at zero.
    `pinned` marks conditions that the earlier ones determine, whose variance is not estimated.
    """

    tree: Int[Any, "levels leaves"]
    active: Bool[Any, "leaves conditions"]
    covariance: Int[Any, ""]  # an index into COVARIANCES
    pinned: Bool[Any, " conditions"]

    @property
    def leaves(self) -> int:
        return self.tree.shape[1]

    @property
    def form(self) -> str:
        return COVARIANCES[self.covariance]

    @property
    def nodes(self) -> Int[np.ndarray, " levels"]:
        """The number of nodes at each level: (K, M) in the paper."""
        return np.sum(self.tree == np.arange(self.leaves), axis=1)

    @property
    def families(self) -> Int[np.ndarray, " leaves"]:
        """Labels that leaves share if the model lets them be rescaled only together."""
        return self.tree[0] * (self.form != "tied")


class Slots(NamedTuple):
    """For each entry of the leaves' parameters, the free parameter that fills it, or -1."""

    coefficients: Int[np.ndarray, "leaves conditions"]
    slopes: Int[np.ndarray, "leaves conditions conditions"]
    variances: Int[np.ndarray, "leaves conditions"]
    scales: Int[np.ndarray, "leaves conditions"]


def slots(structure: Structure, design: Design) -> Slots:
    form, free = structure.form, ~structure.pinned
    node = structure.tree[design.level].T
    size = len(free)
    shape_owner = node if form in ("full", "diagonal") else np.zeros_like(node)
    row = shape_owner * size + np.arange(size)
    # What determines a pinned condition is the same in every cluster.
    slope_row = np.where(free, row, np.arange(size))
    sloped = np.tri(size, k=-1, dtype=bool) & free & (form != "diagonal")
    return Slots(
        _number(node * size + np.arange(size), structure.active),
        _number(slope_row[:, :, None] * size + np.arange(size), sloped),
        _number(row, free),
        # The first node of each level has scale one.
        _number(node * size + design.level, free & (node > 0) & (form == "scaled")),
    )


def count_parameters(structure: Structure, design: Design) -> int:
    """The number of `slots`, and of free weights. A covariance counts its variances too."""
    form, free, nodes = structure.form, ~structure.pinned, structure.nodes
    own = np.arange(structure.leaves)[:, None] == structure.tree[design.level].T
    copies = nodes[design.level] if form in ("full", "diagonal") else 1
    slopes = (np.cumsum(free) - free) * (form != "diagonal")
    count = np.sum(own & structure.active) + np.sum(np.where(free, copies * (slopes + 1), slopes))
    if form == "scaled":
        count += np.sum(nodes[np.unique(design.level[free])] - 1)
    return int(count) + structure.leaves - 1


def _number(names: np.ndarray, free: np.ndarray) -> np.ndarray:
    free = np.broadcast_to(free, names.shape)
    numbers = np.full(names.shape, -1)
    numbers[free] = np.unique(names[free], return_inverse=True)[1]
    return numbers
