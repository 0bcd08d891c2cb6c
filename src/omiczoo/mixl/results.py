"""Turn a finished search into a fit's groups: assign the genes, and judge the clusters."""

from typing import Any

import numpy as np
import xarray as xr

from omiczoo.analysis.agreement import adjusted_rand_index
from omiczoo.inference.mixl.problem import Candidate, Problem
from omiczoo.inference.trees import stack, take
from omiczoo.mixl import storage
from omiczoo.mixl.assigning import labelled, score_all
from omiczoo.mixl.conditions import without_blocks
from omiczoo.mixl.form import Form
from omiczoo.mixl.preparation import Prepared
from omiczoo.mixl.stability import best_jaccard
from omiczoo.mixl.support import Support
from omiczoo.models.mixl.gaussians import Gaussians


def collect(
    form: Form, prepared: Prepared, problem: Problem, support: Support
) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """The fit's groups and its metrics."""
    found = support.found
    best, values, structure = found.best, prepared.values, found.best.state.structure
    order = _order_leaves(best)
    model = storage.model_group(
        prepared.sheet,
        prepared.terms,
        xr.Dataset.from_dict(prepared.constants),
        problem,
        best,
        order,
    )
    model["replication"] = "cluster", support.replication[order]
    model.attrs["rivalled"] = int(found.rivalled)
    if support.empty:
        model.attrs["no_clusters"] = 1

    def assign(mixtures: list[Gaussians]) -> list[np.ndarray]:
        run, room = problem.run.alone, problem.most_leaves
        return [
            part
            for _, part in score_all(form, stack(mixtures), model, values.to_numpy(), run, room)
        ]

    def labels_of(fit: Candidate) -> np.ndarray:
        return assign([problem.mixture(fit)])[0].argmax(axis=1)

    mixture = take(problem.mixture(best), order)
    alive = [problem.mixture(start) for start in found.starts if not start.failed]
    (probabilities,), others = assign([mixture]), assign(alive) if alive else []
    labels = probabilities.argmax(axis=1)
    agreement = [adjusted_rand_index(labels, other.argmax(axis=1)) for other in others]
    repeats = [labels_of(fit) for fit in found.repeats if not fit.failed]
    if structure.leaves == 1:
        repeats = [] if support.empty else [labels]
    if repeats:
        overlaps = [best_jaccard(labels, other, structure.leaves) for other in repeats]
        model["stability"] = "cluster", np.mean(overlaps, axis=0)

    groups = storage.parameter_groups(Gaussians(*(part[None, None] for part in mixture)), model) | {
        "constant_data": model,
        "observed_data": storage.observed_group(values, prepared.scale),
        "estimates": storage.assignment_group(labelled(form, probabilities, values.index, model)),
        "search": storage.search_group(found, problem),
        "starts": storage.starts_group(found.starts, agreement),
    }
    groups["posterior"].attrs["kind"] = "point estimate"
    groups["replicates"] = _replicate_group(prepared, labels, structure.leaves)
    reproduced = [adjusted_rand_index(labels, other) for other in repeats]
    metrics = {
        "log_likelihood": best.log_likelihood,
        "parameters": best.parameters,
        "bic": best.bic,
        "clusters": 0 if support.empty else structure.leaves,
        "parents": 0 if support.empty else structure.nodes[0],
        "covariance": structure.form,
        "start_agreement": np.mean(agreement) if agreement else None,
        "stability": np.mean(reproduced) if reproduced else None,
        "unreplicated": len(support.dropped),
        "unassigned": np.sum(labels == 0),
    }
    return groups, metrics


def _order_leaves(fit: Candidate) -> np.ndarray:
    """Keep relatives together, with the larger branch first at every level."""
    weights = fit.state.parameters.weights
    keys = []
    for nodes in fit.state.structure.tree:
        keys += [-np.bincount(nodes, weights)[nodes], nodes]
    return np.lexsort(keys[::-1])


def _replicate_group(prepared: Prepared, labels: np.ndarray, clusters: int) -> xr.Dataset:
    """What the samples themselves say of the clusters, before replicates are averaged."""
    samples, sheet = prepared.samples, prepared.sheet
    # A gene that lacks a sample counts there at its average, so its baseline makes no spread.
    deviations = without_blocks(samples, sheet) - prepared.values[sheet["condition"]].to_numpy()
    spread = deviations.fillna(0).groupby(labels).mean().reindex(range(1, clusters + 1))
    each = ("id", "sample"), samples[sheet.index].to_numpy(np.float32)
    return storage.replicate_group(spread, sheet).assign(value=each)
