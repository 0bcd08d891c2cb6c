"""Simulated counts for Effects, with a known answer."""

import numpy as np
import pandas as pd

from omiczoo.core.simulation import Simulation
from omiczoo.effects.model import Effects
from omiczoo.execution.resources import check_memory
from omiczoo.io.data import Matrix
from omiczoo.validation.arguments import (
    check_number,
    positive_number,
    share_under_one,
    whole_number,
)


def simulate(
    *,
    seed: int = 0,
    genes: int = 1000,
    conditions: int = 4,
    replicates: int = 3,
    changed: float = 0.3,
    size: float = 1.0,
    mean_count: float = 150,
    outliers: float = 0.0,
    missing: float = 0.0,
) -> Simulation:
    """Draw negative binomial counts, which the model only approximates.

    Of the genes that change, a third follow a trend over the conditions, a third change in one
    condition, and a third in all by themselves. The truth has each contrast's log2 fold change.

    Args:
        changed: the share of genes that change.
        size: the standard deviation of their log2 fold changes.
        mean_count: the median gene's.
        outliers: the share of counts that are ten times too large or too small.
        missing: the share of counts that are missing.
    """
    shape = whole_number("genes", genes), whole_number("conditions", conditions, 2)
    condition = np.repeat(np.arange(conditions), whole_number("replicates", replicates, 2))
    check_number("changed", changed, 0, 1)
    check_memory(60 * genes * len(condition), what="This simulation")
    generator = np.random.default_rng(seed)
    kind, strength = generator.integers(3, size=(genes, 1)), generator.normal(size=(genes, 1))
    trend = strength * np.linspace(0, 1.5, conditions) + generator.normal(0, 0.2, shape)
    single = 1.5 * strength * np.eye(conditions)[generator.integers(conditions, size=genes)]
    change = np.choose(kind, [trend, single, generator.normal(0, 0.7, shape)])
    change *= positive_number("size", size) * (generator.random((genes, 1)) < changed)
    base = generator.lognormal(np.log(positive_number("mean_count", mean_count)), 1.3, (genes, 1))
    dispersion = (0.02 + 1 / base) * generator.lognormal(0, 0.5, (genes, 1))
    mean = (
        base
        * 2 ** (change - change.mean(axis=1, keepdims=True))[:, condition]
        * generator.lognormal(0, 0.2, len(condition))
    )
    wild = generator.random(mean.shape) < share_under_one("outliers", outliers)
    mean[wild] *= generator.choice([0.1, 10], wild.sum())
    counts = generator.negative_binomial(1 / dispersion, 1 / (1 + dispersion * mean)).astype(float)
    counts[generator.random(mean.shape) < share_under_one("missing", missing)] = np.nan

    names = [f"c{at + 1:0{len(str(conditions))}}" for at in range(conditions)]
    samples = [f"{names[at]}_{index % replicates + 1}" for index, at in enumerate(condition)]
    sheet = pd.DataFrame(
        {"condition": np.array(names)[condition]}, pd.Index(samples, name="sample")
    )
    ids = pd.Index([f"g{at + 1:0{len(str(genes))}}" for at in range(genes)], name="id")
    truth = pd.DataFrame(
        change[:, 1:] - change[:, :1], ids, [f"{name} - {names[0]}" for name in names[1:]]
    )
    return Simulation(Matrix(pd.DataFrame(counts, ids, samples), sheet), truth, Effects())
