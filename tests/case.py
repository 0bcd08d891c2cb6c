"""What a form of a model hands to the contract test. Each `tests/NAME/cases.py` lists its own."""

from collections.abc import Callable
from typing import NamedTuple

import omiczoo as oz


def simulated(name, seed):
    simulation = oz.simulate(name, seed=seed)
    return simulation.data, simulation.truth, simulation.model


def assert_recovers_clusters(fit, truth):
    assert oz.adjusted_rand_index(fit.assignments["cluster"], truth["cluster"]) > 0.9


class Case(NamedTuple):
    form: str | None
    # From a seed to small data, their truth, and settings under which the fit gives no warning.
    example: Callable
    # From a fit to two arrays that must be equal: the log-density that its kernels use, and that
    # of its NumPyro program, at two or more values of the parameters. Called in float64.
    log_densities: Callable | None = None
    assert_recovers: Callable = assert_recovers_clusters
    # How far, as a share, the score of data drawn from the fit may lie from that of its own.
    likeness: float = 0.1
    chains: bool = True  # whether any draws that it holds are a Markov chain
