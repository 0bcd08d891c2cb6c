"""Where each chain starts. This runs once, on the host."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.optimize import minimize

from omiczoo.models.loglinear.full.density import Counts, Prior
from omiczoo.models.loglinear.full.hierarchy import closure
from omiczoo.models.loglinear.full.simulate import cell_log_probabilities

_GREEDY_STEPS = 20
_CANDIDATES = 16


class Start(NamedTuple):
    included: Bool[np.ndarray, " term"]
    coefficients: Float[np.ndarray, " coefficient"]
    probabilities: Float[np.ndarray, " cell"]


def starting_point(prior: Prior, counts: Counts, chain: int) -> Start:
    """The mode of a model of order 1, 2 or 3, so that chains begin far apart.

    Each also starts with the terms that are plainly needed, and all their parts. Dropping a term
    is easy, but a chain that lacks one can settle on others that mimic it, and a hierarchical
    chain cannot reach it through parts that explain nothing.
    """
    observed, possible = np.asarray(counts.observed, float), np.asarray(counts.possible)
    included = (prior.terms.orders <= 1 + chain % 3) | (prior.selection == "none")
    start = _mode(prior, observed, possible, included)
    for _ in range(_GREEDY_STEPS):
        if (larger := _grow(prior, observed, start)) is None:
            break
        start = _mode(prior, observed, possible, larger)
    return start


def _grow(prior: Prior, observed: np.ndarray, start: Start) -> Bool[np.ndarray, " term"] | None:
    """Add the term, with its parts, that a score test says would lower BIC most."""
    terms, total = prior.terms, observed.sum()
    scores = terms.to_coefficients(observed - total * start.probabilities)
    gains = terms.totals(scores**2) / total * ~start.included
    candidates = np.argsort(-gains)[:_CANDIDATES]
    closures = [closure(terms.codes[[term]], len(terms.design.levels)) for term in candidates]
    added = np.array(closures)[:, terms.codes] & ~start.included
    profits = gains[candidates] - np.log(total) * (added @ terms.widths)
    return start.included | added[np.argmax(profits)] if profits.max() > 0 else None


def _mode(prior: Prior, observed: np.ndarray, possible: np.ndarray, included: np.ndarray) -> Start:
    """The posterior mode of one model under a normal slab."""
    terms, total = prior.terms, observed.sum()
    frequencies, ridge, active = observed / total, prior.precision / total, terms.spread(included)

    def objective(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        logs = cell_log_probabilities(terms, coefficients, possible)
        loss = ridge * coefficients @ coefficients / 2 - frequencies[possible] @ logs[possible]
        gradient = ridge * coefficients + terms.to_coefficients(np.exp(logs) - frequencies)
        return loss, gradient * active

    options = {"ftol": 0, "gtol": 0.01 / np.sqrt(total), "maxiter": 2000}
    mode = minimize(objective, np.zeros(len(active)), jac=True, method="L-BFGS-B", options=options)
    return Start(included, mode.x, np.exp(cell_log_probabilities(terms, mode.x, possible)))
