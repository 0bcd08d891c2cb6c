"""Centre and scale the genes, and find what a search needs to know of them all together."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from omiczoo.inference.mixl.layout import Groups, group_genes
from omiczoo.models.mixl.background import log_student
from omiczoo.models.mixl.density import Gaussians, Parameters, to_gaussians
from omiczoo.models.mixl.mixture import Variant
from omiczoo.models.mixl.pattern import dimensions, log_uniform, z_scores
from omiczoo.models.mixl.structure import PINNED_VARIANCE, Design

_SAMPLE = 1500  # genes from which starts are made
_DETERMINED = 1e-6  # the share of its variance that a determined condition keeps, from rounding


class Units(NamedTuple):
    """The kernel sees (values − centre) / scale, so that its moments lose no digits.

    It sees a pattern as z-scores less the first of them, with no further centre or scale.
    """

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


def encode(
    values: Float[np.ndarray, "genes conditions"], units: Units, variant: Variant
) -> Encoded:
    seen, powers = ~np.isnan(values), None
    if variant.pattern:
        standard, powers = _directions(values), dimensions(seen, variant.pinned)
        # The first condition is always 0, and so adds a constant to the kernel's density.
        log_jacobian = np.log(2 * np.pi * PINNED_VARIANCE) / 2
        log_jacobian -= log_uniform(values.shape[1])[seen.sum(axis=1)]
        background = -log_jacobian
    else:
        standard = (values - units.centre) / units.scale
        log_jacobian = -np.log(units.scale) * seen.sum(axis=1)
        background = log_student((values - variant.centre) / variant.spread)
        background -= seen @ np.log(variant.spread) + log_jacobian
    kept = background if variant.background else None
    return Encoded(*group_genes(standard, kept, powers), log_jacobian, kept)


def _directions(values: np.ndarray) -> np.ndarray:
    scores = z_scores(values)
    return scores - np.nan_to_num(scores[:, :1])


class Standardised(NamedTuple):
    design: Design
    units: Units
    genes: int
    sample: Float[np.ndarray, "sample conditions"]  # in the kernel's units, with gaps filled in
    average: Float[np.ndarray, " conditions"]  # in the model's units
    covariance: Float[np.ndarray, "conditions conditions"]
    constant: Bool[np.ndarray, " conditions"]
    determined: Bool[np.ndarray, " conditions"]  # constant, or a sum of earlier conditions
    log_jacobian: float


def standardise(
    values: Float[np.ndarray, "genes conditions"],
    design: Design,
    generator: np.random.Generator,
    variant: Variant,
) -> tuple[Standardised, Groups]:
    """Every gene and every condition must have a value, and some condition must vary."""
    shown = values
    if variant.pattern:
        # A gene without the first condition is placed as if it had the average there.
        shown = z_scores(values)
        shown -= np.where(np.isnan(shown[:, :1]), np.nanmean(shown[:, 0]), shown[:, :1])
        shown[:, 0] = 0
    constant = np.nanmin(shown, axis=0) == np.nanmax(shown, axis=0)
    centre = np.where(constant, np.nanmin(shown, axis=0), np.nanmean(shown, axis=0))
    scale = 1.0 if variant.pattern else float(np.sqrt(np.nanmean((shown - centre) ** 2)))
    standard = (shown - centre) / scale
    filled = np.nan_to_num(standard)
    covariance = filled.T @ filled / len(values)
    covariance += np.diag(np.where(constant, 1, _DETERMINED * np.diag(covariance)))
    determined = constant | _determined(standard[~np.isnan(values).any(axis=1)])
    chosen = generator.permutation(len(values))[:_SAMPLE]
    sample = fill_gaps(standard[np.sort(chosen)], covariance)
    units = Units(centre * (not variant.pattern), scale)
    spread = np.sqrt(np.diag(covariance)) * scale
    encoded = encode(
        values, units, variant._replace(pinned=determined, centre=centre, spread=spread)
    )
    standardised = Standardised(
        design=design,
        units=units,
        genes=len(values),
        sample=sample + centre * variant.pattern,
        average=centre,
        covariance=covariance,
        constant=constant,
        determined=determined,
        log_jacobian=encoded.log_jacobian.sum(),
    )
    return standardised, encoded.groups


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


def fill_gaps(values: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Predict missing values from one Gaussian. No estimate is made from the result."""
    seen = ~np.isnan(values)
    filled, gapped = np.nan_to_num(values), ~seen.all(axis=1)
    blocks = np.where(
        seen[gapped, :, None] & seen[gapped, None], covariance, np.eye(len(covariance))
    )
    filled[gapped] = np.linalg.solve(blocks, filled[gapped, :, None])[..., 0] @ covariance
    return filled
