"""Cut a search's best model down to the clusters that the data support, which may be none."""

from typing import NamedTuple

import numpy as np

from omiczoo.inference.mixl.search import Found, Search
from omiczoo.mixl.replication import REPLICATES, Halves, replication


class Support(NamedTuple):
    found: Found
    replication: np.ndarray  # of each leaf of its best model; NaN without replicates
    dropped: list[int]  # the genes in each cluster that did not replicate
    structured: bool  # BIC prefers several clusters to one or none
    empty: bool  # not even one cluster stands out from noise


def supported(search: Search, found: Found, halves: Halves | None, *, fixed: bool) -> Support:
    """A `fixed` number of clusters is judged, but kept. Only a process that leads has `halves`."""
    problem, dropped = search.problem, []

    def measure() -> np.ndarray:
        if halves is None:
            return np.full(found.best.size, np.nan)
        return replication(halves, problem, found.best)

    def structured() -> bool:
        return bool(found.best.bic < min(found.single.bic, problem.form.noise_bic))

    while True:
        scores = problem.run.from_first(np.ndarray, measure)
        doubtful, before = scores < REPLICATES, found
        if fixed or found.best.size == 1 or (structured() and not doubtful.any()):
            break
        found = search.keeping(found, ~doubtful & structured())
        if found is before:
            break
        sizes = problem.genes * before.best.gaussians.weights[doubtful]
        if before.best.bic < min(found.single.bic, problem.form.noise_bic):
            dropped += np.ceil(sizes).astype(int).tolist()
    best = found.best
    flat = np.isfinite(problem.form.noise_bic) and not best.state.structure.active.any()
    empty = not fixed and best.size == 1 and (flat or best.bic >= problem.form.noise_bic)
    return Support(found, scores, dropped, best.size > 1 and structured(), bool(empty))
