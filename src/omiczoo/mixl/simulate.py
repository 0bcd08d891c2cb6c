"""Simulated expression from a known MIX_L tree."""

from collections.abc import Sequence
from itertools import count, product

import numpy as np
import pandas as pd

from omiczoo.core.simulation import Simulation
from omiczoo.execution.resources import make_run
from omiczoo.io.data import Matrix
from omiczoo.mixl.model import FITS, MixL
from omiczoo.models.mixl.gaussians import Parameters
from omiczoo.models.mixl.structure import COVARIANCES, Design, Structure, slots
from omiczoo.validation.arguments import (
    check_choice,
    positive_number,
    share_under_one,
    whole_number,
)
from omiczoo.validation.errors import InputError

_NOISE = 0.25  # the typical residual standard deviation
_MOST_DRAWS = 200


def simulate(
    *,
    seed: int = 0,
    genes: int = 400,
    subclusters: Sequence[int] | int = (2, 1, 1),
    levels: int = 2,
    times: int = 3,
    separation: float = 7.0,
    covariance: str | None = None,
    missing: float = 0.0,
    replicates: int = 1,
    cluster_by: str = "value",
) -> Simulation[Matrix, MixL]:
    """Draw genes from a random model under design I. The truth has `cluster` and `parent`.

    Args:
        genes: how many.
        subclusters: for each cluster of the first level, into how many it splits in the second.
        levels: the number of strains. Each after the second adds coefficients but no split.
        times: the number of time points.
        separation: the size of a non-zero coefficient, in residual standard deviations.
        covariance: "full", "tied", "scaled" or "diagonal". By default full, or scaled for patterns.
        missing: the share of values to blank out at random.
        replicates: samples of each condition. They scatter by gene and, less, all genes together.
        cluster_by: "pattern" gives each gene a baseline and an amplitude of its own.
    """
    run = make_run(seed=seed)
    genes, levels, times = map(whole_number, ("genes", "levels", "times"), (genes, levels, times))
    splits = [whole_number("subclusters", size) for size in np.ravel(subclusters).tolist()]
    if not splits or (levels == 1 and max(splits) > 1):
        raise InputError("subclusters needs a number for each cluster, and with one level all 1.")
    check_choice("cluster_by", cluster_by, FITS)
    form = FITS[cluster_by]._form
    covariance = covariance or form.covariances[0]
    check_choice("covariance", covariance, COVARIANCES)
    replicates = whole_number("replicates", replicates)
    share_under_one("missing", missing)
    positive_number("separation", separation)

    generator = run.generator()
    parent = np.repeat(np.arange(len(splits)), splits)
    models = (
        _draw_model(generator, parent, levels, times, separation, covariance)
        for _ in range(_MOST_DRAWS)
    )
    parameters = form.simulated_truth(models)
    with run.scope():
        values, leaves = map(np.array, form.kernel.variant().sample(run.key(), parameters, genes))
    if replicates > 1:
        shape = genes, levels * times, replicates
        scatter = generator.normal(0, _NOISE, shape) + generator.normal(0, _NOISE / 4, shape[1:])
        values = (values[:, :, None] + scatter).reshape(genes, -1)
    values = form.simulated_values(values, generator)
    values[generator.random(values.shape) < missing] = np.nan

    sheet = _sheet(levels, times, replicates)
    ids = pd.Index([f"gene{number + 1}" for number in range(genes)], name="id")
    sizes = range(max(len(parent) - 2, 1), len(parent) + 3)
    return Simulation(
        Matrix(
            pd.DataFrame(values, ids, sheet.index), sheet, scale="log", source="the simulated data"
        ),
        pd.DataFrame({"cluster": leaves + 1, "parent": parent[leaves] + 1}, ids),
        MixL(
            level="strain",
            time="minute",
            clusters=sizes,
            covariance=covariance,
            cluster_by=cluster_by,
        ),
    )


def _sheet(levels: int, times: int, replicates: int) -> pd.DataFrame:
    mutants = ["mut"] if levels == 2 else [f"mut{n}" for n in range(1, levels)]
    minutes = [str(30 * step) for step in range(times)]
    suffixes = [f"_r{n + 1}" for n in range(replicates)] if replicates > 1 else [""]
    rows = list(product(["wt", *mutants], minutes, suffixes))
    names = pd.Index(
        [f"{strain}_{minute}{suffix}" for strain, minute, suffix in rows], name="sample"
    )
    return pd.DataFrame([row[:2] for row in rows], names, ["strain", "minute"])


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
