"""Real experiments with replicates, and simulated ones with batches and subjects."""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import omiczoo as oz

# The columns of each sheet in which replicates agree.
REAL = {
    "fission": ("strain", "minute"),
    "tcell": ("treatment", "hour"),
    "tamoxifen": ("condition",),
    "tcseq_atac": ("condition",),
    "marrow_atac": ("condition",),
    "h3k27ac_lcl": ("condition",),
    "bsub_shift": ("shift", "minute"),
    "potato_abiotic": ("treatment", "hour"),
    "staph": ("context", "condition"),
    "galactose": ("strain", "medium"),
}
GENES, CHANGED = 2000, 200


@cache
def real(name: str) -> oz.Matrix:
    """With the column `group`, in which replicates agree."""
    if name == "simulated":
        data = counts(np.random.default_rng(0), batch=0)
        return oz.Matrix(data.values, sheet_of(data).assign(group=data.factor("condition")))
    folder = Path(os.environ.get("OMICZOO_DATA", ".")) / "data" / name
    files = [path for stem in ("counts", "expression") for path in folder.glob(f"{stem}.tsv*")]
    if not files:
        raise SystemExit(f"{folder} has no matrix. Set OMICZOO_DATA, as docs/contributing.md says.")
    data = oz.read_matrix(files[0], folder / "samples.tsv", listed_only=True)
    group = sheet_of(data)[list(REAL[name])].agg(":".join, axis=1)
    return oz.Matrix(data.values, sheet_of(data).assign(group=group))


def sheet_of(data: oz.Matrix) -> pd.DataFrame:
    assert data.samples is not None
    return data.samples


def shuffled(data: oz.Matrix, generator: np.random.Generator) -> oz.Matrix:
    sheet = sheet_of(data)
    return oz.Matrix(
        data.values, sheet.iloc[generator.permutation(len(sheet))].set_axis(sheet.index)
    )


def counts(generator: np.random.Generator, *, batch: float, hoarded: float = 0) -> oz.Matrix:
    """Two conditions, unevenly spread over two batches. The first `CHANGED` genes differ.

    `hoarded` is the share of the treated samples' reads that the first gene takes.
    """
    treated, late = np.repeat([0, 1], 6), np.array([0, 0, 0, 0, 1, 1, 0, 0, 1, 1, 1, 1])
    logs = _effects(generator) * treated + generator.normal(0, batch, (GENES, 1)) * late
    sheet = pd.DataFrame({"condition": np.array(["control", "treated"])[treated], "batch": late})
    means = np.exp(generator.normal(5, 1.2, (GENES, 1)) + logs)
    means[0] += treated * means.sum(axis=0) * hoarded / (1 - hoarded)
    return _draw(generator, means * 1e6 / means.sum(axis=0), sheet)


def followed(generator: np.random.Generator, *, differ: bool = True) -> oz.Matrix:
    """Five animals of each of two strains, at four times, along one of three courses."""
    animal, time = np.divmod(np.arange(40), 4)
    courses = np.array([[0, 1, 1, 0], [1, 0, -1, -1], [-1, -1, 0, 1]])
    module = np.arange(GENES) % 3
    # An animal shifts each gene, and whole modules too.
    own = generator.normal(0, 0.25, (GENES, 10)) + generator.normal(0, 0.15, (3, 10))[module]
    logs = courses[module][:, time] + own[:, animal] + differ * _effects(generator) * (animal >= 5)
    sheet = pd.DataFrame(
        {"strain": np.array(["wt", "mut"])[animal // 5], "time": time, "animal": animal}
    )
    return _draw(generator, np.exp(generator.normal(5, 1.2, (GENES, 1)) + logs), sheet)


def _effects(generator: np.random.Generator) -> np.ndarray:
    return (generator.choice([-0.8, 0.8], GENES) * (np.arange(GENES) < CHANGED))[:, None]


def _draw(generator: np.random.Generator, means: np.ndarray, sheet: pd.DataFrame) -> oz.Matrix:
    size = generator.gamma(8, 4, (GENES, 1))
    means = means * generator.lognormal(0, 0.2, len(sheet))
    sheet = sheet.astype(str).set_axis([f"s{at:02}" for at in range(len(sheet))])
    drawn = generator.negative_binomial(size, size / (size + means))
    return oz.Matrix(
        pd.DataFrame(drawn, [f"g{at}" for at in range(GENES)], sheet.index, float), sheet
    )
