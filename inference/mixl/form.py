"""What the search and the scoring ask of a form."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from omiczoo.inference.mixl.state import State
from omiczoo.inference.mixl.tuning import Tuning
from omiczoo.inference.rows import Rows
from omiczoo.models.mixl.gaussians import Gaussians, Parameters, to_gaussians
from omiczoo.models.mixl.structure import Structure
from omiczoo.models.mixl.variant import Variant

Groups = dict[int, Any]  # blocks of genes, by the most values that a gene in them may lack


class Units(NamedTuple):
    """The kernel sees (values − centre) / scale, so that its moments lose no digits."""

    centre: Float[np.ndarray, " conditions"]
    scale: float

    def restore(self, parameters: Parameters) -> Gaussians:
        weights, means, covariances = to_gaussians(parameters)
        return Gaussians(weights, means * self.scale + self.centre, covariances * self.scale**2)


class Encoded(NamedTuple):
    groups: Groups
    order: Int[np.ndarray, " genes"]  # in which the groups hold the genes
    log_jacobian: Float[np.ndarray, " genes"]  # from the kernel's log-density to the model's
    background: Float[np.ndarray, " genes"] | None  # its log-density, in the kernel's units


class Form:
    """Each form has a subclass. Its defaults are the paper's."""

    variant: ClassVar[type[Variant]]
    complete: ClassVar[type]  # its blocks of genes, as `expectation` describes them
    gapped: ClassVar[type]
    tuning: ClassVar[Tuning]
    noise_bic: ClassVar[float] = np.inf  # of a model with no cluster at all, if there is one

    def encode(
        self, values: Float[np.ndarray, "genes conditions"], units: Units, variant: Variant
    ) -> Encoded:
        raise NotImplementedError

    def for_cache(self, rows: Rows) -> Rows:
        """Complete genes that fit a CPU's cache with room to spare."""
        return rows

    def profiles(self, values: np.ndarray) -> np.ndarray:
        """The genes, in the space where the clusters' means lie."""
        return values

    def units(self, centre: np.ndarray, scale: float) -> Units:
        return Units(centre, scale)

    def pinned(self, covariance: str, constant: np.ndarray, determined: np.ndarray) -> np.ndarray:
        """The conditions whose variance is not estimated."""
        return constant if covariance == "diagonal" else determined

    def constraints(self, structure: Structure) -> int:
        """How many of the parameters the data cannot tell."""
        return 0

    def identified(self, state: State) -> Parameters:
        """The parameters, with those constraints met."""
        return state.parameters
