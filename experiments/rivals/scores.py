"""How well a result agrees with what is known: gene sets, or replicates that it has not seen."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import squareform

SMALLEST_SET = 5
DEPTHS = (1000, 5000, 20000)


def read_memberships(gmt: Path, genes: pd.Index) -> pd.DataFrame:
    """Which of the genes each set holds, for distinct sets of between five genes and a fifth."""
    lines = (line.split("\t") for line in gmt.read_text().splitlines())
    table = pd.DataFrame({cells[0]: genes.isin(cells[2:]) for cells in lines}, genes)
    table = table.loc[:, table.sum().between(SMALLEST_SET, len(genes) / 5)]
    return table.loc[:, ~table.T.duplicated()]


def module_scores(clusters: pd.Series, memberships: pd.DataFrame) -> dict[str, float]:
    """F1 of pairs, and of best matches (Saelens et al. 2018). Cluster 0 is no cluster.

    Genes that are in no set are left out, since nothing is known of them.
    """
    sets = memberships[memberships.any(axis=1)].astype(float)
    labels = clusters[sets.index].to_numpy()
    joined = squareform((labels[:, None] == labels) & (labels != 0), checks=False)
    related = _related(sets)
    pair_f1 = 2 * np.sum(joined & related) / (joined.sum() + related.sum())

    parts = sets[labels != 0].groupby(labels[labels != 0])
    large = parts.size() >= SMALLEST_SET
    if not large.any():
        return {"pair_f1": pair_f1, "match_f1": 0.0}
    overlap = parts.sum()[large].to_numpy()
    jaccard = overlap / (
        np.add.outer(parts.size()[large].to_numpy(), sets.sum().to_numpy()) - overlap
    )
    relevance, recovery = jaccard.max(axis=1).mean(), jaccard.max(axis=0).mean()
    return {"pair_f1": pair_f1, "match_f1": 2 * relevance * recovery / (relevance + recovery)}


def pair_precision(
    similarity: pd.DataFrame, memberships: pd.DataFrame, depths: Sequence[int] = DEPTHS
) -> dict[str, float]:
    """Of the most similar pairs of annotated genes, the share that have a set in common."""
    sets = memberships[memberships.any(axis=1)].astype(float)
    scores = squareform(similarity.loc[sets.index, sets.index].to_numpy(), checks=False)
    shuffled = np.random.default_rng(0).permutation(len(scores))  # so that ties favour no gene
    hits = _related(sets)[shuffled[np.argsort(-scores[shuffled], kind="stable")]]
    return {f"top_{depth}": hits[:depth].mean() for depth in depths}


def _related(sets: pd.DataFrame) -> np.ndarray:
    return squareform(sets.to_numpy() @ sets.to_numpy().T > 0, checks=False)


def split_replicates(sheet: pd.DataFrame) -> Mapping[str, pd.DataFrame]:
    """The sheet's odd replicates to fit, and its even ones to score, where there are both."""
    repeated = sheet[sheet["condition"].duplicated(keep=False)]
    odd = repeated["replicate"].astype(int) % 2 == 1
    return {"fitted": repeated[odd], "unseen": repeated[~odd]}


def locus_patterns(counts: pd.DataFrame, sheet: pd.DataFrame) -> pd.DataFrame:
    """Mean log2 CPM in each of the sheet's conditions, about each locus's own mean."""
    depth = counts.sum()
    pseudocount = 2 * depth / depth.mean()
    logs = ((counts + pseudocount) / (depth + 2 * pseudocount)).map(np.log2)
    means = logs[sheet.index].T.groupby(sheet["condition"]).mean().T
    return means.sub(means.mean(axis=1), axis=0)


def explained_share(patterns: pd.DataFrame, clusters: pd.Series) -> float:
    """The share of the patterns' variance that lies between the clusters."""
    between = patterns.groupby(clusters).transform("mean") - patterns.mean()
    return float((between**2).to_numpy().sum() / (patterns.var(ddof=0).sum() * len(patterns)))
