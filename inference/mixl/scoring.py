"""Apply fitted mixtures to genes."""

from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from omiczoo.inference.mixl.expectation import log_joints, quadratic
from omiczoo.inference.mixl.form import Form
from omiczoo.inference.mixl.layout import place
from omiczoo.inference.mixl.state import capacity
from omiczoo.inference.rows import Rows
from omiczoo.inference.runtime import Run
from omiczoo.inference.trees import take
from omiczoo.models.mixl.gaussians import Gaussians, Parameters, from_gaussians
from omiczoo.models.mixl.variant import Variant, background_weight


def score_genes(
    mixtures: Gaussians,
    form: Form,
    variant: Variant,
    values: Float[np.ndarray, "genes conditions"],
    run: Run,
    room: int,
) -> Iterator[tuple[Float[np.ndarray, " genes"], Float[np.ndarray, "genes components"]]]:
    """Yield the genes' log-likelihoods and probabilities under each stacked mixture.

    The first probability is the background's, or 0. Mixtures of up to `room` leaves share one
    compilation.
    """
    weights, means, covariances = mixtures
    centre = np.average(means[0], axis=0, weights=weights[0])
    scale = np.sqrt(np.mean(np.diagonal(covariances[0], axis1=1, axis2=2)))
    centre, scale = units = form.units(centre, scale)
    grouped, order, log_jacobian, background = form.encode(values, units, variant)
    groups, position = place(grouped, form, run), np.argsort(order)
    del grouped
    standard = from_gaussians(Gaussians(weights, (means - centre) / scale, covariances / scale**2))
    leaves = weights.shape[1]
    padded = np.arange(capacity(room, room)) % leaves
    for index in range(len(weights)):
        parameters = take(take(standard, index), padded)
        blocked = _log_joints(groups, Parameters(*(p.astype(run.dtype) for p in parameters)))
        scores = np.full((1 + leaves, len(values)), -np.inf)
        scores[1:] = np.hstack(list(map(Rows.join, groups, blocked)))[:leaves, position]
        if background is not None:
            scores[0] = background + np.log(background_weight(weights[index]))
        total = logsumexp(scores, axis=0)
        yield total + log_jacobian, np.exp(scores - total).T


@jax.jit
def _log_joints(groups: tuple[Rows, ...], parameters: Parameters) -> list[jax.Array]:
    return log_joints(groups, quadratic(parameters))
