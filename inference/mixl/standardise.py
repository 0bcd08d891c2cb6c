"""Centre and scale the genes, and find what a search needs to know of them all together."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from omiczoo.inference.mixl.form import Form, Groups, Units
from omiczoo.models.mixl.structure import Design

_DETERMINED = 1e-6  # the share of its variance that a determined condition keeps, from rounding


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
    form: Form,
    background: bool,
) -> tuple[Standardised, Groups]:
    """Every gene and every condition must have a value, and some condition must vary."""
    shown = form.profiles(values)
    constant = np.nanmin(shown, axis=0) == np.nanmax(shown, axis=0)
    centre = np.where(constant, np.nanmin(shown, axis=0), np.nanmean(shown, axis=0))
    units = form.units(centre, float(np.sqrt(np.nanmean((shown - centre) ** 2))))
    standard = (shown - centre) / units.scale
    filled = np.nan_to_num(standard)
    covariance = filled.T @ filled / len(values)
    covariance += np.diag(np.where(constant, 1, _DETERMINED * np.diag(covariance)))
    determined = constant | _determined(standard[~np.isnan(values).any(axis=1)])
    # Evenly along the first principal axis, so that neither chance nor the genes' order picks.
    order = np.argsort(filled @ np.linalg.eigh(covariance)[1][:, -1], kind="stable")
    chosen = order[
        np.unique(np.linspace(0, len(order) - 1, form.tuning.sample).round().astype(int))
    ]
    sample = fill_gaps(standard[np.sort(chosen)], covariance)
    spread = np.sqrt(np.diag(covariance)) * units.scale
    encoded = form.encode(values, units, form.variant(background, determined, centre, spread))
    standardised = Standardised(
        design=design,
        units=units,
        genes=len(values),
        sample=sample + (centre - units.centre) / units.scale,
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
