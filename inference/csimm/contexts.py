"""An estimate of the contexts, made before sampling. Runs on the host.

A context is a set of conditions in which the same global clusters coincide. Its conditions need not
be correlated. So we take pilot clusters of genes, and search for the grouping of conditions whose
local clusters of them have the highest posterior, as in two-way clustering (Joshi et al. 2008).
"""

from collections.abc import Callable
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import pdist
from scipy.special import gammaln

from omiczoo.inference.dendrogram import cut

Context = frozenset[int]


class _Local(NamedTuple):
    """The best local clusters of one context."""

    log_prior: float
    log_likelihoods: Float[np.ndarray, " conditions"]  # of every condition, were it in the context
    members: Float[np.ndarray, "local_clusters pilots"]


Fitted = Callable[[Context], _Local]

_MOST_GENES = 2000
_MOST_PILOTS = 40
_MOST_CONTEXTS = 30
_ROUNDS = 5
_RIDGE = 0.5
# Variances of the pilot means about their local cluster's, as shares of the variance of genes.
_TOLERANCES = (0.01, 0.05, 0.25, 1.0)


def learn_contexts(
    values: Float[np.ndarray, "genes conditions"], *, scale_free: bool = False
) -> Int[np.ndarray, " conditions"]:
    """Number each condition's context, in order of first appearance. No value may be missing.

    If genes have been standardised, clusters coincide only up to a shift and a stretch of each.
    `scale_free` fits those too.
    """
    values = values if scale_free else values - values.mean(0)
    means, sizes = _pilot_clusters(values[:: len(values) // _MOST_GENES + 1])
    labels = np.zeros(values.shape[1], int)
    if len(sizes) < 2 or len(labels) < 2:
        return labels
    gaps = np.array([np.sqrt(pdist(column[:, None])) for column in means.T])
    first = cut(linkage(gaps, "ward"), min(len(labels), _MOST_CONTEXTS))

    def search(means: np.ndarray, tolerance: float) -> tuple[float, list[Context]]:
        return _search(_local_clusters(means, tolerance + 1 / sizes), first)

    if scale_free:
        for tolerance in _TOLERANCES[2], *_TOLERANCES[2::-1]:
            fitted = _local_clusters(means, tolerance + 1 / sizes)
            means = _aligned(means, {x: fitted(x).members for x in _search(fitted, first)[1]})
    best = max((search(means, tolerance) for tolerance in _TOLERANCES), key=lambda x: x[0])[1]
    for number, context in enumerate(sorted(best, key=min)):
        labels[list(context)] = number
    return labels


def _aligned(means: np.ndarray, members: dict[Context, np.ndarray]) -> np.ndarray:
    """Shift and stretch each cluster, by ridge regression, towards those that it coincides with."""
    count, spread = len(means), means.std()
    basis = np.stack([means, np.full_like(means, spread)])
    normal = np.zeros((2, count, 2, count))
    for context, local in members.items():
        residual = np.eye(count) - local.T @ (local / local.sum(1, keepdims=True))
        part = basis[..., sorted(context)]
        normal += np.einsum("aij,bkj,ik->aibk", part, part, residual, optimize=True)
    system = normal.reshape(2 * count, -1) / spread**2 + _RIDGE * np.eye(2 * count)
    stretch, shift = np.linalg.solve(system, np.repeat([_RIDGE, 0], count)).reshape(2, count, 1)
    aligned = stretch * means + shift * spread
    return aligned * spread / aligned.std()


def _pilot_clusters(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means and sizes of the most probable cut of Ward's tree, in units of a gene's spread."""
    (genes, width), tree, total = values.shape, linkage(values, "ward"), values.var(0) + 1e-12

    def summarise(count: int) -> tuple[float, np.ndarray, np.ndarray]:
        members = np.eye(count)[cut(tree, count)].T
        sizes = members.sum(1)
        means = members @ values / sizes[:, None]
        within = np.maximum(total - sizes @ (means - values.mean(0)) ** 2 / genes, 1e-3 * total)
        cost = width * np.log1p(sizes * total.mean() / within.mean()).sum()
        score = sizes @ np.log(sizes) - (genes * np.log(within).sum() + cost) / 2
        return score, means / np.sqrt(within.mean()), sizes

    counts = range(1, min(_MOST_PILOTS, genes // 3) + 1) or [1]
    return max(map(summarise, counts), key=lambda x: x[0])[1:]


def _local_clusters(means: np.ndarray, variances: np.ndarray) -> Fitted:
    """Choose among the cuts of Ward's tree, with the local clusters' means integrated out."""
    count, spread = len(means), (means**2).mean()
    alone = -(means**2 / variances[:, None] + np.log(variances)[:, None]).sum(0) / 2

    @cache
    def fitted(context: Context) -> _Local:
        columns = sorted(context)
        children = linkage(means[:, columns], "ward")[:, :2].astype(int)
        members = np.eye(2 * count - 1, count)
        for node, (left, right) in enumerate(children, count):
            members[node] = members[left] + members[right]
        weights = members / variances
        gained = 1 + spread * weights.sum(1, keepdims=True)
        nodes = (spread * (weights @ means) ** 2 / gained - np.log(gained)) / 2
        nodes = np.column_stack([gammaln(members.sum(1)), nodes])
        steps = np.vstack([nodes[:count].sum(0), nodes[count:] - nodes[children].sum(1)])
        cuts = steps.cumsum(0)
        merges = (cuts[:, 0] + cuts[:, 1:][:, columns].sum(1)).argmax()
        tops = np.delete(members[: count + merges], children[:merges].ravel(), 0)
        return _Local(cuts[merges, 0] - gammaln(count + 1), cuts[merges, 1:] + alone, tops)

    return fitted


def _search(fitted: Fitted, labels: np.ndarray) -> tuple[float, list[Context]]:
    """Alternate greedy merges of contexts with moves of conditions, under restaurant priors."""

    @cache
    def score(context: Context) -> float:
        prior, conditions, _ = fitted(context)
        return prior + conditions[list(context)].sum() + gammaln(len(context))

    def gain(pair: tuple[Context, Context]) -> float:
        return score(pair[0] | pair[1]) - score(pair[0]) - score(pair[1])

    found = []
    for _ in range(_ROUNDS):
        contexts = [frozenset(np.flatnonzero(labels == x).tolist()) for x in np.unique(labels)]
        while len(contexts) > 1 and gain(pair := max(combinations(contexts, 2), key=gain)) > 0:
            contexts = [x for x in contexts if x not in pair] + [pair[0] | pair[1]]
        found.append((sum(map(score, contexts)), contexts))
        labels = np.argmax([fitted(x).log_likelihoods + np.log(len(x)) for x in contexts], 0)
    return max(found, key=lambda x: x[0])
