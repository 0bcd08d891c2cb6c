"""Simulation-based calibration of the log-linear samplers, on a sparse 2 × 3 × 2 table."""

from functools import partial

import jax
import numpy as np

from omiczoo.inference.loglinear.full.kernel import SpikeAndSlab
from omiczoo.inference.mcmc import Schedule, run_chains
from omiczoo.inference.runtime import Run
from omiczoo.loglinear.settings import SELECTIONS
from omiczoo.models.loglinear.full.density import Counts, Prior
from omiczoo.models.loglinear.full.design import Design, Terms
from omiczoo.models.loglinear.full.simulate import (
    cell_log_probabilities,
    draw_coefficients,
    draw_counts,
)
from omiczoo.models.loglinear.slab import Selection

_TERMS = Terms(Design((2, 3, 2)), 3)
_POSSIBLE = np.ones(_TERMS.design.cells, bool)
_OBSERVATIONS = 30
_SCHEDULE = Schedule(chains=1, warmup=200, draws=39, thin=20)


def _quantities(coefficients: np.ndarray, counts: np.ndarray) -> dict[str, float]:
    logs = cell_log_probabilities(_TERMS, coefficients, _POSSIBLE)
    return {
        "log-likelihood": counts @ logs,
        "log-probability of the first cell": logs[0],
        "first main effect": coefficients[0],
        "norm of the interactions": np.hypot.reduce(coefficients[_TERMS.spread(_TERMS.orders > 1)]),
    }


def _trial(selection: Selection, replicate: int) -> dict[str, tuple[float, np.ndarray]]:
    run, prior = Run(seed=replicate), Prior(_TERMS, selection)
    generator = run.generator(99)
    truth = draw_coefficients(generator, prior, 1)[0]
    probabilities = np.exp(cell_log_probabilities(_TERMS, truth, _POSSIBLE))
    counts = draw_counts(generator, probabilities, _OBSERVATIONS)
    with run.scope():
        data = Counts(*jax.device_put([counts.astype(float), _POSSIBLE]))
        parameters, _ = run_chains(SpikeAndSlab(prior), data, _SCHEDULE, run).draws
    sampled = [_quantities(draw, counts) for draw in parameters.coefficients[0]]
    return {
        name: (float(value), np.array([draw[name] for draw in sampled]))
        for name, value in _quantities(truth, counts).items()
    }


SAMPLERS = {method: partial(_trial, selection) for method, selection in SELECTIONS.items()}
