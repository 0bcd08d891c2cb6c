"""Simulated expression from a known MIX_L tree."""

from collections.abc import Sequence
from itertools import count

import numpy as np
import pandas as pd

from omiczoo.core.simulation import Simulation
from omiczoo.execution.resources import make_run
from omiczoo.io.data import Matrix
from omiczoo.mixl.model import MixL
from omiczoo.models.mixl.density import Parameters
from omiczoo.models.mixl.simulate import sample
from omiczoo.models.mixl.structure import COVARIANCES, Design, Structure, slots
from omiczoo.validation.arguments import (
    check_choice,
    positive_number,
    share_under_one,
    whole_number,
)
from omiczoo.validation.errors import InputError

_NOISE = 0.25  # the typical residual standard deviation


def simulate(
    *,
    seed: int = 0,
    genes: int = 400,
    subclusters: Sequence[int] | int = (2, 1, 1),
    levels: int = 2,
    times: int = 3,
    separation: float = 7.0,
    covariance: str = "full",
    missing: float = 0.0,
) -> Simulation:
    """Draw genes from a random model under design I.

    Args:
        genes: how many.
        subclusters: for each cluster of the first level, into how many it splits in the second.
        levels: the number of strains. Each after the second adds coefficients but no split.
        times: the number of time points.
        separation: the size of a non-zero coefficient, in residual standard deviations.
        covariance: "full", "tied", "scaled" or "diagonal".
        missing: the share of values to blank out at random.
    """
    run = make_run(seed=seed)
    genes, levels, times = map(whole_number, ("genes", "levels", "times"), (genes, levels, times))
    splits = [whole_number("subclusters", size) for size in np.ravel(subclusters).tolist()]
    if not splits or (levels == 1 and max(splits) > 1):
        raise InputError("subclusters needs a number for each cluster, and with one level all 1.")
    check_choice("covariance", covariance, COVARIANCES)
    share_under_one("missing", missing)
    positive_number("separation", separation)

    generator = run.generator()
    parent = np.repeat(np.arange(len(splits)), splits)
    parameters = _draw_model(generator, parent, levels, times, separation, covariance)
    with run.scope():
        values, leaves = map(np.array, sample(run.key(), parameters, genes))
    values[generator.random(values.shape) < missing] = np.nan

    strains = (
        ["wt", "mut"][:levels] if levels <= 2 else ["wt", *(f"mut{n}" for n in range(1, levels))]
    )
    cells = [(strain, str(30 * step)) for strain in strains for step in range(times)]
    names = pd.Index([f"{strain}_{minute}" for strain, minute in cells], name="sample")
    ids = pd.Index([f"gene{number + 1}" for number in range(genes)], name="id")
    sheet = pd.DataFrame(cells, names, ["strain", "minute"])
    sizes = range(max(len(parent) - 2, 1), len(parent) + 3)
    return Simulation(
        Matrix(pd.DataFrame(values, ids, names), sheet, source="the simulated data"),
        pd.DataFrame({"cluster": leaves + 1, "parent": parent[leaves] + 1}, ids),
        MixL(level="strain", time="minute", clusters=sizes, covariance=covariance),
    )


def _draw_model(
    generator: np.random.Generator,
    parent: np.ndarray,
    levels: int,
    times: int,
    separation: float,
    covariance: str,
) -> Parameters:
    leaves, level = len(parent), np.repeat(np.arange(levels), times)
    blocks = [_distinct_patterns(generator, parent[-1] + 1, times)[parent]]
    for _ in range(levels - 1):
        blocks.append(
            np.vstack(
                [_distinct_patterns(generator, n, times) for n in np.bincount(parent).tolist()]
            )
        )
    coefficients = np.hstack(blocks) * separation * _NOISE
    matrix = np.eye(len(level))
    matrix[:, :times] = np.tile(np.eye(times), (levels, 1))

    tree = np.vstack([np.searchsorted(parent, parent), *[np.arange(leaves)] * (levels - 1)])
    form = np.array(COVARIANCES.index(covariance))
    places = slots(
        Structure(tree, coefficients != 0, form, level < 0), Design(matrix, level, level >= 0)
    )

    def deal(place: np.ndarray, spread: float) -> np.ndarray:
        return np.append(generator.normal(0, spread, place.max() + 1), 0)[place]

    return Parameters(
        generator.dirichlet(np.full(leaves, 20)),
        coefficients @ matrix.T,
        np.eye(len(level)) - deal(places.slopes, 0.8 / np.sqrt(len(level))),
        (_NOISE * np.exp(deal(places.variances, 0.2) + deal(places.scales, 0.4))) ** 2,
    )


def _distinct_patterns(generator: np.random.Generator, wanted: int, times: int) -> np.ndarray:
    """Different rows of small whole numbers: −1, 0 and 1, unless more are needed."""
    reach = next(r for r in count(1) if (2 * r + 1) ** times >= wanted)
    rows: dict[tuple[int, ...], None] = {}
    while len(rows) < wanted:
        rows[tuple(generator.integers(-reach, reach + 1, times))] = None
    return np.array(list(rows))
