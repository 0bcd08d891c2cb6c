"""Edges between genes in cohorts whose tumours differ in burden, beside a test of each pair.

The rival follows Canisius et al. (2016): each tumour and gene has the probability of greatest
entropy under the margins, and a pair's overlap is Poisson-binomial. Parts: `shuffled` and
`planted`.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import omiczoo as oz
from experiments.replicates import Options, replicate
from experiments.studies.common import summarise
from omiczoo.inference.loglinear.ordering import find_network
from omiczoo.io.table import build_table, of_tumours
from omiczoo.io.tables.mutations import mutated_genes
from omiczoo.loglinear.cohort import gather_evidence
from omiczoo.preprocessing.anova import benjamini_hochberg

Edges = set[frozenset[int]]
# Tumours, genes in the table, and genes beside them. With none, the table is of 0s and 1s.
COHORTS = [(400, 25, 0), (400, 25, 1000), (1000, 50, 0), (600, 100, 1000), (1000, 200, 0)]


def cohort(
    tumours: int, genes: int, others: int, generator: np.random.Generator, *, planted: bool
) -> tuple[np.ndarray, Edges, Edges]:
    """Tumours by genes, with one tumour in 15 hypermutated, and the exclusive and joint pairs."""
    burden = generator.normal(0, 0.6, tumours) + 2.5 * (generator.random(tumours) < 1 / 15)
    shares = np.r_[np.geomspace(0.35, 0.04, genes), np.geomspace(0.012, 0.002, others)]
    logits = burden[:, None] + np.log(shares / (1 - shares))
    hits = generator.random(logits.shape) < expit(logits)
    pairs = generator.permutation(20)[: 16 * planted].reshape(-1, 2)
    for (a, b), ratio in zip(pairs, [-1.5, 1.2] * 4, strict=False):
        states = np.c_[0 * burden, logits[:, a], logits[:, b], logits[:, a] + logits[:, b] + ratio]
        state = np.argmax(states + generator.gumbel(size=states.shape), axis=1)
        hits[:, a], hits[:, b] = state % 2, state // 2
    return hits, set(map(frozenset, pairs[::2].tolist())), set(map(frozenset, pairs[1::2].tolist()))


def curveball(hits: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Shuffle so that every tumour and gene keeps its total (Strona et al. 2014)."""
    hits = hits.copy()
    for a, b in generator.integers(len(hits), size=(20 * len(hits), 2)):
        unshared = np.flatnonzero(hits[a] != hits[b])
        order = generator.permutation(unshared)
        hits[a, unshared], hits[b, unshared] = hits[a, order], hits[b, order]
    return hits


def pairwise(hits: np.ndarray, genes: np.ndarray) -> Edges:
    """Each direction is tested and adjusted apart, at an FDR of 5%."""
    rows, columns = np.zeros((len(hits), 1)), np.zeros(hits.shape[1])
    for _ in range(60):
        for axis, effects in ((1, rows[:, 0]), (0, columns)):
            p = expit(rows + columns)
            effects += np.clip((hits - p).sum(axis) / ((p * (1 - p)).sum(axis) + 1e-9), -1, 1)
    first, second = (genes[each] for each in np.triu_indices(len(genes), 1))
    observed, p = (hits[:, first] & hits[:, second]).sum(axis=0), expit(rows + columns)
    tails = np.empty((2, len(first)))
    for part in np.array_split(np.argsort(observed), 1 + len(first) // 300):
        law = np.zeros((observed[part].max() + 2, len(part)))
        law[0] = 1
        for both in p[:, first[part]] * p[:, second[part]]:
            moved = law[:-1] * both
            law[:-1] -= moved
            law[1:] += moved
        at = observed[part], np.arange(len(part))
        tails[:, part] = law.cumsum(axis=0)[at], law[::-1].cumsum(axis=0)[::-1][at]
    found = np.any([benjamini_hochberg(tail) <= 0.05 for tail in tails], axis=0)
    return set(map(frozenset, np.c_[first, second][found].tolist()))


def ours(hits: np.ndarray, genes: int, generator: np.random.Generator) -> tuple[Edges, np.ndarray]:
    """The graph alone, and the genes that it was of."""
    with warnings.catch_warnings(action="ignore"):
        if genes == hits.shape[1]:
            table = build_table(pd.DataFrame(hits.astype(int)), "the cohort")
        else:
            lines = pd.DataFrame(
                np.argwhere(hits).astype(str), columns=["Tumor_Sample_Barcode", "Hugo_Symbol"]
            )
            table = of_tumours(mutated_genes(lines, "the cohort", genes), "the cohort")
        model = oz.LogLinear(wide=True)
        tables = model.prepare(table, None)
    network = partial(find_network, tables.rows(0), generator)
    edges = gather_evidence(tables, 0, network, model, ())["pairs"].query("supported")
    ends = edges[["first", "second"]].to_numpy().astype(int).tolist()
    return set(map(frozenset, ends)), np.array(tables.factors, int)


def _rows(shape: tuple[int, int, int], planted: bool, seed: int) -> list[dict]:
    generator = np.random.default_rng(seed)
    hits, exclusive, joint = cohort(*shape, generator, planted=planted)
    hits = hits if planted else curveball(hits, generator)
    edges, genes = ours(hits, shape[1], generator)
    return [
        {
            "method": method,
            "any_false": float(bool(found - exclusive - joint)),
            "false": len(found - exclusive - joint),
            "exclusive_found": len(found & exclusive) / 4 if planted else np.nan,
            "joint_found": len(found & joint) / 4 if planted else np.nan,
        }
        for method, found in (("omiczoo", edges), ("each pair", pairwise(hits, genes)))
    ]


def run(options: Options) -> pd.DataFrame:
    tables = [
        replicate(
            options.out / "cohorts" / f"{part}-{'-'.join(map(str, shape))}",
            count=options.count(40 if shape[1] < 100 else 10),
            rows=partial(_rows, shape, part == "planted"),
        ).assign(part=part, data="{} tumours, {} genes, {} others".format(*shape))
        for part in ("shuffled", "planted")
        for shape in COHORTS[: 1 if options.quick else None]
        if options.wants(part)
    ]
    return summarise(pd.concat(tables), ["part", "data", "method"]) if tables else pd.DataFrame()
