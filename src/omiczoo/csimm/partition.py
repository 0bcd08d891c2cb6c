"""One clustering to stand for all the draws, and each gene's confidence in it."""

from functools import partial

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array

from omiczoo.analysis.agreement import adjusted_rand_index
from omiczoo.csimm.pairs import Labels
from omiczoo.inference.dendrogram import cut
from omiczoo.results.labelled import evenly

Clustering = Int[np.ndarray, " genes"]  # from 1 by falling size; 0 marks a singleton

LEAST_AGREEMENT = 0.5  # with the draws, for a clustering to be called the posterior's own
LEAST_APARTNESS = 0.8  # for a cluster to be said to stand apart in a context
_MOST_SUMMARY_CLUSTERS = 40
_COMPARED_DRAWS = 20
_TIDYING_DRAWS = 200


def numbered(labels: np.ndarray, singletons: bool = True) -> Clustering:
    """Number clusters by falling size. With `singletons`, a gene that is alone gets 0."""
    _, first, inverse, sizes = np.unique(labels, True, True, True)
    numbers = np.argsort(np.lexsort((first, -sizes))) + 1
    return np.where(singletons & (sizes == 1), 0, numbers)[inverse]


def agreement(clustering: Clustering, draws: Labels) -> float:
    """The posterior mean of the adjusted Rand index (Fritsch and Ickstadt, 2009)."""
    apart = _apart(clustering)
    compared = draws[evenly(len(draws), _COMPARED_DRAWS)]
    return float(np.mean([adjusted_rand_index(apart, draw) for draw in compared]))


def choose(tree: np.ndarray, draws: Labels) -> Clustering:
    """The most typical draw, tidied, or a coarse cut of the tree if no draw is typical.

    Genes that form a continuum are tiled by many small clusters, differently in each draw. No one
    tiling means anything, and nobody could use it.
    """
    # Half a step on, so that a draw is not compared with itself.
    chosen = evenly(len(draws), _COMPARED_DRAWS) - len(draws) // _COMPARED_DRAWS // 2
    score = partial(agreement, draws=draws)
    typical = _tidied(max(map(numbered, draws[chosen]), key=score), draws)
    if score(typical) >= LEAST_AGREEMENT:
        return typical
    counts = range(1, min(draws.shape[1], _MOST_SUMMARY_CLUSTERS) + 1)
    return max((numbered(cut(tree, count)) for count in counts), key=score)


def sure_members(clustering: Clustering, draws: Labels) -> Clustering:
    """If the clustering is not the draws' own, keep only genes halfway from chance to sure."""
    if agreement(clustering, draws) >= LEAST_AGREEMENT:
        return clustering
    chance = np.bincount(clustering)[clustering] / len(clustering)
    return numbered(_apart(clustering * (confidence(clustering, draws) > (1 + chance) / 2)))


def apartness(
    clustering: Clustering, local: Int[np.ndarray, "draws contexts genes"]
) -> Float[np.ndarray, "clusters contexts"]:
    """The probability that a gene of each cluster, from 1, lies in a local cluster of their own.

    That is one in which the other genes are both a minority, and a minority of all other genes.
    """
    sizes, chosen = np.bincount(clustering), local[evenly(len(local), _TIDYING_DRAWS)]
    total, rows = np.zeros((len(sizes), local.shape[1])), int(chosen.max()) + 1
    for draw, context in np.ndindex(chosen.shape[:2]):
        cells = chosen[draw, context].astype(int) * len(sizes) + clustering
        inside = np.bincount(cells, minlength=rows * len(sizes)).reshape(rows, -1)
        others = inside.sum(1, keepdims=True) - inside
        total[:, context] += (
            inside * (others < np.minimum(inside, (len(clustering) - sizes) / 2))
        ).sum(0)
    return total[1:] / sizes[1:, None] / len(chosen)


def confidence(clustering: Clustering, draws: Labels) -> Float[np.ndarray, " genes"]:
    """The probability that a random partner of each gene lies in that gene's cluster.

    A partner is another gene in the same global cluster. Having none counts for cluster 0, or for
    a cluster of one.
    """
    total, lonely = np.zeros(len(clustering)), np.bincount(clustering)[clustering] == 1
    lonely |= clustering == 0
    for labels in draws:
        partners = np.bincount(labels)[labels] - 1
        cells = labels.astype(int) * (clustering.max() + 1) + clustering
        _, cell, counts = np.unique(cells, return_inverse=True, return_counts=True)
        total += np.where(lonely, partners == 0, (counts[cell] - 1) / np.maximum(partners, 1))
    return total / len(draws)


def _tidied(clustering: Clustering, draws: Labels) -> Clustering:
    """Move each gene to where its partners mostly are, or leave it alone if it mostly has none."""
    if not clustering.any():
        return clustering
    chosen, genes = draws[evenly(len(draws), _TIDYING_DRAWS)].astype(int), len(clustering)
    # One column for each cluster of each draw.
    columns = (chosen + np.arange(len(chosen))[:, None] * (chosen.max() + 1)).T
    partners = np.bincount(columns.ravel())[columns] - 1
    where = np.repeat(np.arange(genes), len(chosen)), columns.ravel()
    shares = 1 / np.maximum(partners, 1)
    members = csr_array((np.ones(genes), (np.arange(genes), clustering)))
    counts = csr_array((np.ones(columns.size), where)).T @ members
    support = csr_array((shares.ravel(), where)) @ counts - members * shares.sum(1)[:, None]
    joined = csr_array(support)[:, 1:]
    alone = (partners == 0).sum(1) >= joined.max(1).toarray().ravel()
    return numbered(_apart(np.where(alone, 0, np.ravel(joined.argmax(1)) + 1)))


def _apart(clustering: Clustering) -> np.ndarray:
    """Give each singleton a label of its own."""
    return np.where(clustering > 0, clustering, -1 - np.arange(len(clustering)))
