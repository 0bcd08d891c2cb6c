"""Expression data with known global and local clusters."""

import numpy as np
import pandas as pd

from omiczoo.core.simulation import Simulation
from omiczoo.csimm.model import CSIMM
from omiczoo.io.data import Matrix
from omiczoo.models.csimm.design import Design
from omiczoo.models.csimm.value.density import Parameters
from omiczoo.models.csimm.value.simulate import draw_values
from omiczoo.validation.arguments import positive_number, share_under_one, whole_number
from omiczoo.validation.errors import InputError


def simulate(
    *,
    seed: int = 0,
    genes: int = 120,
    clusters: int = 5,
    local_clusters: int = 3,
    contexts: int = 3,
    conditions: int = 6,
    replicates: int = 1,
    noise: float = 0.35,
    replicate_noise: float = 0.3,
    missing: float = 0.0,
    cluster_by: str = "value",
) -> Simulation:
    """Draw `clusters` global clusters, each a different combination of local ones.

    The truth has the global `cluster`, and a column of local labels for each context.

    Args:
        local_clusters: patterns in each context. With one context there are `clusters` of them.
        conditions: in each context.
        noise: a gene's typical standard deviation about its cluster. The patterns have 1.
        replicate_noise: a replicate's typical standard deviation about its gene.
        missing: the share of values that are missing.
        cluster_by: "pattern" also gives each gene a baseline, a strength, and its own share in a
            response that all genes have.
    """
    sizes = {"clusters": clusters, "local_clusters": local_clusters, "contexts": contexts}
    for name, size in (sizes | {"conditions": conditions, "replicates": replicates}).items():
        whole_number(name, size)
    whole_number("genes", genes, max(2, clusters))
    positive_number("noise", noise)
    positive_number("replicate_noise", replicate_noise)
    share_under_one("missing", missing)
    patterns = clusters if contexts == 1 else local_clusters
    if patterns**contexts < clusters:
        raise InputError(
            f"{patterns} local clusters in {contexts} contexts make fewer than {clusters} "
            "combinations. Raise local_clusters."
        )

    generator = np.random.default_rng(seed)
    local_labels = _combinations(generator, clusters, patterns, contexts)
    global_labels = generator.permutation(np.arange(genes) % clusters)
    means = generator.normal(size=(contexts, patterns, conditions))
    precisions = generator.gamma(5, 1 / 5, (contexts, patterns)) / noise**2
    errors = (replicates > 1) * replicate_noise**2 / generator.gamma(5, 1 / 5, (genes, contexts))
    context, condition, replicate = np.indices((contexts, conditions, replicates)).reshape(3, -1)
    truth = Parameters._make([global_labels, local_labels, means, precisions, errors, None])
    values = draw_values(generator, Design(context, condition), truth)
    if cluster_by == "pattern":
        common = generator.normal(size=(contexts, conditions))[context, condition]
        values += generator.normal(size=(genes, 1)) * common * noise
        values = (
            generator.normal(size=(genes, 1)) + generator.lognormal(0, 0.5, (genes, 1)) * values
        )
    values[generator.random(values.shape) < missing] = np.nan

    ids = pd.Index([f"gene{number + 1}" for number in range(genes)], name="id")
    sheet = pd.DataFrame({"context": [f"context{number + 1}" for number in context]})
    sheet["condition"] = [f"c{c + 1}t{t + 1}" for c, t in zip(context, condition, strict=True)]
    names = sheet["condition"] + [f"r{number + 1}" for number in replicate]
    sheet.index = pd.Index(names, name="sample")
    answer = pd.DataFrame({"cluster": global_labels + 1}, ids)
    answer[list(sheet["context"].unique())] = truth.gene_labels.T + 1
    data = Matrix(
        pd.DataFrame(values, ids, sheet.index), sheet, source="the simulated data", scale="log"
    )
    model = CSIMM(
        context="context" if contexts > 1 else None, cluster_by=cluster_by, warmup=200, thin=4
    )
    return Simulation(data, answer, model)


def _combinations(
    generator: np.random.Generator, clusters: int, patterns: int, contexts: int
) -> np.ndarray:
    """Distinct columns of local labels, dealt so that the patterns are about equally common."""
    found: dict[tuple[int, ...], None] = {}
    while len(found) < clusters:
        deal = generator.permuted(np.tile(np.arange(clusters), (contexts, 1)), axis=1)
        found |= dict.fromkeys(map(tuple, (deal.T + len(found)) % patterns))
    return np.array(list(found)[:clusters]).T
