"""Loci on the host, as both forms take them."""

from typing import Any, NamedTuple

import jax

from omiczoo.models.mbasic.cells import Cells, Design

BLOCK = 1024  # loci whose temporaries fit a CPU's cache


class Observations(NamedTuple):
    """Raw cells on the host, and which condition each sample belongs to."""

    cells: Cells
    design: Design

    @property
    def units(self) -> int:
        return self.cells.value.shape[1]

    @property
    def conditions(self) -> int:
        return int(self.design.condition.max()) + 1

    def subset(self, units: Any) -> "Observations":
        return self._replace(cells=jax.tree.map(lambda array: array[:, units], self.cells))


SEARCH_UNITS = 20_000  # a search sees at most this many, which fix a few centres well enough
