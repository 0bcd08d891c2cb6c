"""Centre and scale the genes, and find what a search needs to know of them all together."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from omiczoo.inference.mixl.layout import Groups, group_genes
from omiczoo.models.mixl.density import Gaussians, Parameters, to_gaussians
from omiczoo.models.mixl.structure import Design

_SAMPLE = 1500  # genes from which starts are made
_DETERMINED = 1e-6  # the share of its variance that a determined condition keeps, from rounding


class Units(NamedTuple):
    """The kernel sees (values − centre) / scale, so that its moments lose no digits."""

    centre: Float[np.ndarray, " conditions"]
    scale: float

    def restore(self, parameters: Parameters) -> Gaussians:
        weights, means, covariances = to_gaussians(parameters)
        return Gaussians(weights, means * self.scale + self.centre, covariances * self.scale**2)


class Standardised(NamedTuple):
    design: Design
    units: Units
    genes: int
    sample: Float[np.ndarray, "sample conditions"]  # in the kernel's units, with gaps filled in
    covariance: Float[np.ndarray, "conditions conditions"]
    constant: Bool[np.ndarray, " conditions"]
    determined: Bool[np.ndarray, " conditions"]  # constant, or a sum of earlier conditions
    log_jacobian: float


def standardise(
    values: Float[np.ndarray, "genes conditions"], design: Design, generator: np.random.Generator
) -> tuple[Standardised, Groups]:
    """Every gene and every condition must have a value, and some condition must vary."""
    constant = np.nanmin(values, axis=0) == np.nanmax(values, axis=0)
    centre = np.where(constant, np.nanmin(values, axis=0), np.nanmean(values, axis=0))
    units = Units(centre, float(np.sqrt(np.nanmean((values - centre) ** 2))))
    standard = (values - centre) / units.scale
    filled, present = np.nan_to_num(standard), ~np.isnan(values)
    covariance = filled.T @ filled / len(values)
    covariance += np.diag(np.where(constant, 1, _DETERMINED * np.diag(covariance)))
    chosen = generator.permutation(len(values))[:_SAMPLE]
    standardised = Standardised(
        design=design,
        units=units,
        genes=len(values),
        sample=_fill(standard[np.sort(chosen)], covariance),
        covariance=covariance,
        constant=constant,
        determined=constant | _determined(standard[present.all(axis=1)]),
        log_jacobian=-present.sum() * np.log(units.scale),
    )
    return standardised, group_genes(standard)[0]


def _determined(complete: np.ndarray) -> np.ndarray:
    """Find conditions that the earlier ones predict exactly, as when each gene is centred."""
    genes, conditions = complete.shape
    found = np.zeros(1 + conditions, bool)
    if genes > conditions + 1:
        centred = complete - np.median(complete, axis=0)
        lengths = np.linalg.norm(centred, axis=1)
        terms = np.c_[np.full(genes, np.median(lengths) or 1), centred]
        # Rows of equal length keep every exact relation, and let no outlier fake one.
        terms /= np.linalg.norm(terms, axis=1, keepdims=True)
        residual = terms.T @ terms
        for index, squares in enumerate(np.diag(residual).copy()):
            found[index] = residual[index, index] <= _DETERMINED * squares
            if not found[index]:
                residual -= np.outer(residual[index], residual[index]) / residual[index, index]
    return found[1:]


def _fill(values: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Predict missing values from one Gaussian. Only starts are made from the result."""
    seen = ~np.isnan(values)
    filled, gapped = np.nan_to_num(values), ~seen.all(axis=1)
    blocks = np.where(
        seen[gapped, :, None] & seen[gapped, None], covariance, np.eye(len(covariance))
    )
    filled[gapped] = np.linalg.solve(blocks, filled[gapped, :, None])[..., 0] @ covariance
    return filled
