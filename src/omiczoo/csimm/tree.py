"""The average-linkage tree of the genes, with no table of all pairs where they are many."""

import numpy as np
from jaxtyping import Float, Int
from scipy.cluster.hierarchy import linkage

from omiczoo.csimm import pairs
from omiczoo.inference.runtime import Run
from omiczoo.results.labelled import evenly

EXACT = 3000  # genes, whose pairs take a second
_BLOCKS = 300  # so that ten genes of each are as many


def build(
    similarity: pairs.Similarity, labels: Int[np.ndarray, " genes"], run: Run
) -> Float[np.ndarray, "merges 4"]:
    """Beyond `EXACT` genes, the clusters of `labels` are joined within, and then to each other."""
    if len(labels) <= EXACT:
        return _linked(pairs.condensed(similarity, len(labels), run))
    blocks, merges, roots = _blocks(similarity, labels), list[np.ndarray](), []
    for block in blocks:
        nodes = block
        if len(block) > 1:
            own = _linked(pairs.condensed(similarity.among(block), len(block), run))
            nodes = np.r_[block, len(labels) + sum(map(len, merges)) + np.arange(len(own))]
            merges.append(np.c_[nodes[own[:, :2].astype(int)], own[:, 2]])
        roots.append(nodes[-1])
    chosen = [block[evenly(len(block), max(EXACT // len(blocks), 1))] for block in blocks]
    shares = np.repeat(np.eye(len(blocks)) / [len(x) for x in chosen], [len(x) for x in chosen], 0)
    between = shares.T @ similarity.among(np.concatenate(chosen))(slice(None), slice(None)) @ shares
    top = _linked(between[np.triu_indices(len(blocks), 1)])
    nodes = np.r_[roots, len(labels) + sum(map(len, merges)) + np.arange(len(top))]
    return _in_order(np.vstack([*merges, np.c_[nodes[top[:, :2].astype(int)], top[:, 2]]]))


def _linked(scores: np.ndarray) -> np.ndarray:
    return linkage(np.maximum(np.subtract(1, scores, out=scores), 0, out=scores), "average")


def _blocks(similarity: pairs.Similarity, labels: np.ndarray) -> list[np.ndarray]:
    """Genes outside the largest clusters go to the nearest of a few of their own."""
    sizes = np.bincount(labels)
    kept = np.argsort(-sizes, kind="stable")[: _BLOCKS - 50]
    rest = np.flatnonzero(~np.isin(labels, kept[sizes[kept] > 1]))
    labels = labels.copy()
    if len(rest):
        labels[rest] = len(sizes) + similarity(rest, rest[evenly(len(rest), 50)]).argmax(axis=1)
    members = (np.flatnonzero(labels == label) for label in np.unique(labels))
    return [part for block in members for part in np.array_split(block, 1 + len(block) // EXACT)]


def _in_order(merges: np.ndarray) -> np.ndarray:
    """Raise each merge to its children's height, and number them by height, as SciPy does."""
    genes, children = len(merges) + 1, merges[:, :2].astype(int)
    heights, sizes = np.r_[np.zeros(genes), merges[:, 2]], np.ones(2 * genes - 1)
    for node, (left, right) in enumerate(children.tolist(), genes):
        heights[node], sizes[node] = (
            max(heights[node], heights[left], heights[right]),
            sizes[left] + sizes[right],
        )
    order = np.argsort(heights[genes:], kind="stable")
    renamed = np.r_[np.arange(genes), genes + np.argsort(order)]
    return np.c_[np.sort(renamed[children], axis=1), heights[genes:], sizes[genes:]][order]
