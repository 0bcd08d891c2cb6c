"""The usual ways to cluster rows. Each returns labels that count from 1."""

from collections.abc import Callable

import networkx as nx
import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import fcluster, linkage
from sklearn.cluster import KMeans
from sklearn.decomposition import FastICA
from sklearn.neighbors import kneighbors_graph

_NEIGHBOURS = 15
_OUTLYING = 2.5  # an ICA weight, in standard deviations, that puts a gene in a module


def z_scores(values: pd.DataFrame) -> pd.DataFrame:
    """Each row about its mean, over its standard deviation. A missing value becomes 0."""
    centred = values.sub(values.mean(axis=1), axis=0).fillna(0)
    return centred.div(centred.std(axis=1).replace(0, 1), axis=0)


def pearson(values: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(np.corrcoef(z_scores(values)), values.index, values.index)


def k_means(values: pd.DataFrame, count: int, seed: int) -> pd.Series:
    labels = KMeans(count, n_init=10, random_state=seed).fit_predict(values.to_numpy())
    return pd.Series(labels + 1, values.index)


def ward(values: pd.DataFrame, count: int, seed: int) -> pd.Series:
    return pd.Series(fcluster(linkage(values.to_numpy(), "ward"), count, "maxclust"), values.index)


def louvain(values: pd.DataFrame, count: int, seed: int) -> pd.Series:
    """Communities of the nearest-neighbour graph. Modularity, not `count`, sets their number."""
    neighbours = kneighbors_graph(values.to_numpy(), min(_NEIGHBOURS, len(values) - 1))
    labels = np.zeros(len(values), int)
    communities = nx.community.louvain_communities(nx.Graph(neighbours), seed=seed)
    for label, members in enumerate(communities, 1):
        labels[list(members)] = label
    return pd.Series(labels, values.index)


def ica(values: pd.DataFrame, count: int, seed: int) -> pd.Series:
    """A gene joins the independent component in which it weighs most, or none (label 0)."""
    model = FastICA(min(count, values.shape[1] - 1), random_state=seed, max_iter=1000, tol=1e-3)
    weights = np.abs(model.fit_transform(values.to_numpy()))
    labels = np.where(weights.max(axis=1) > _OUTLYING, weights.argmax(axis=1) + 1, 0)
    return pd.Series(labels, values.index)


METHODS: dict[str, Callable[[pd.DataFrame, int, int], pd.Series]] = {
    "k-means": k_means,
    "Ward": ward,
    "Louvain": louvain,
    "ICA": ica,
}
