"""Whether the chains mixed, judged by quantities that ignore the clusters' labels."""

from collections.abc import Iterable
from functools import partial

import numpy as np
import pandas as pd

from omiczoo.csimm.pairs import Rows, Similarity, compact, shared
from omiczoo.results.convergence import mixing
from omiczoo.results.labelled import Groups, evenly

LEAST_REPEATABILITY = 0.9
_STUCK_RHAT, _STUCK_SWEEPS = 1.3, 2000
_STEADY_SHARE = 0.8
_ROWS = 100  # genes whose scores with all others are compared


def scalar_mixing(groups: Groups) -> pd.DataFrame:
    posterior = groups["posterior"]
    monitored = {
        "the log joint": groups["sample_stats"]["lp"].values,
        "the number of global clusters": posterior["global_clusters"].values,
    }
    if "local_clusters" in posterior:
        for number, name in enumerate(posterior["context"].values):
            counts = posterior["local_clusters"].values[..., number]
            monitored[f"the number of local clusters in {name}"] = counts
    table = mixing(monitored)
    # A count that all chains hold at one value leaves it too rarely for R-hat to mean anything.
    held = [(x == np.median(x)).mean(1).min() >= _STEADY_SHARE for x in monitored.values()]
    return table.assign(constant=table["constant"] | np.array(held))


def stuck(table: pd.DataFrame, sweeps: int) -> bool:
    """Whether chains still lie far apart after so long that a few times as long would not help."""
    return sweeps >= _STUCK_SWEEPS and bool(table["rhat"][~table["constant"]].max() > _STUCK_RHAT)


def chain_agreement(groups: Groups, polar: Iterable[np.ndarray]) -> pd.DataFrame:
    """The uncentred correlation of each pair score between chains, and between whole runs.

    A run averages its chains, so the second follows by the Spearman–Brown formula. A lone chain's
    halves stand in for two chains, and it has no figure for the similarity.
    """
    top, local = (groups["clusters"][name].values for name in ("global_label", "local_label"))
    scores: dict[str, Iterable[Rows]] = {}
    if len(top) > 1:
        pairs = zip(polar, local, strict=True)
        scores["similarity"] = (Similarity(mean, compact(labels)) for mean, labels in pairs)
    for name, labels in {"global PPP": top, "mean local PPP": local}.items():
        parts = labels if len(labels) > 1 else np.array_split(labels[0], 2)
        scores[name] = [partial(shared, compact(part)) for part in parts]

    rows = evenly(top.shape[-1], _ROWS)
    others = rows[:, None] != np.arange(top.shape[-1])
    table = []
    for name, chains in scores.items():
        values = [score(rows, slice(None))[others] for score in chains]
        # The 0.01 lets two sets of scores that are all but zero agree.
        products = np.inner(values, values) + 0.01
        cosines = products / np.sqrt(np.outer(*[products.diagonal()] * 2))
        between = cosines[np.triu_indices(len(values), 1)].mean()
        runs = len(values) * between / (1 + (len(values) - 1) * abs(between))
        table.append((name, between, runs))
    return pd.DataFrame(table, columns=["score", "between_chains", "between_runs"])


def agreement_warnings(table: pd.DataFrame, remedy: str) -> list[str]:
    if (table["between_runs"] >= LEAST_REPEATABILITY).all():
        return []
    figures = ", ".join(f"{row.between_runs:.2f} for the {row.score}" for row in table.itertuples())
    return [
        f"The {'starts' if remedy == 'starts' else 'chains'} differ on which genes go together: "
        f"another run would correlate with this one at about {figures}. Raise {remedy} before "
        f"relying on a score under {LEAST_REPEATABILITY}."
    ]
