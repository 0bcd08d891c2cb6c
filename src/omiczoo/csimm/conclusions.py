"""From the draws of either form to a fit: a tree, a clustering and a verdict on the chains."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy.cluster.hierarchy import linkage

from omiczoo.csimm import diagnostics, pairs, partition, storage
from omiczoo.csimm.draws import Draws
from omiczoo.csimm.fit import CSIMMFit
from omiczoo.csimm.prepare import Prepared
from omiczoo.csimm.scoring import Scorer
from omiczoo.csimm.settings import CSIMMSettings
from omiczoo.inference import dendrogram
from omiczoo.inference.runtime import Run
from omiczoo.results.convergence import verdict
from omiczoo.results.labelled import Groups, table_group


def memory_of_draws(settings: CSIMMSettings, prepared: Prepared, means: int) -> int:
    """Given the bytes that a draw's cluster means take."""
    genes, contexts = len(prepared.ids), len(prepared.layout.contexts)
    draw = genes * (16 + 8 * contexts) + means
    # The tree needs every pair's distance, and SciPy copies them.
    return 8 * genes**2 + 3 * settings.chains * settings.draws * draw


def conclude(
    kind: type[CSIMMFit], settings: CSIMMSettings, groups: Groups, sweeps: int, run: Run
) -> CSIMMFit:
    draws, labelled = kind._draws_class(settings, groups), groups["clusters"]["global_label"]
    with run.progress("Summarising", 3) as advance:
        polar, scalars = draws.polar_profiles(), diagnostics.scalar_mixing(groups)
        agreement = diagnostics.chain_agreement(groups, polar)
        advance(1)
        estimates = _estimates(draws, draws.pooled_profiles(polar), run)
        advance(1)
        scorer = Scorer(draws, replace(run, precision="float64"))
        pointwise = scorer.leave_one_out().astype(np.float32).reshape(labelled.shape)
        advance(1)

    groups = {
        **groups,
        "log_likelihood": xr.Dataset({"expression": (labelled.dims, pointwise)}, labelled.coords),
        "estimates": estimates.assign_coords(id=labelled["id"].values),
        "mixing": scalars.set_index("quantity").pipe(_dataset),
        "agreement": agreement.set_index("score").pipe(_dataset),
    }
    helpful = not diagnostics.stuck(scalars, sweeps)
    metrics, problems = verdict(scalars, more_draws_help=helpful)
    problems += diagnostics.agreement_warnings(agreement, helpful)
    metrics |= {
        "clusters": int(estimates["cluster"].max()),
        "mean_global_clusters": float(groups["posterior"]["global_clusters"].mean()),
        "min_chain_agreement": agreement["between_chains"].min(),
    }
    warnings = problems + replace(draws, groups=groups).cautions()
    return kind.from_run(
        settings, run, groups, converged=not problems, warnings=warnings, metrics=metrics
    )


def _estimates(draws: Draws, polar: np.ndarray, run: Run) -> xr.Dataset:
    labels, count = storage.pooled(draws.groups, "global_label"), draws.settings.clusters
    distances = pairs.condensed(draws.similarity(polar), len(polar), run)
    np.subtract(1, distances, out=distances)
    tree = linkage(np.maximum(distances, 0, out=distances), "average")
    if count is None:
        clustering = draws.reported(partition.choose(tree, labels))
    else:
        clustering = partition.numbered(dendrogram.cut(tree, count), singletons=False)
    return xr.Dataset(
        {
            "cluster": ("id", clustering),
            "probability": ("id", partition.confidence(clustering, labels)),
            "polar_profile": (("id", "profile_axis"), polar),
            "tree": (("merge", "linkage_field"), tree),
            "expected_rand": partition.agreement(clustering, labels),
        }
    )


def _dataset(table: pd.DataFrame) -> xr.Dataset:
    dim = str(table.index.name)
    return table_group(table, dim).assign_coords({dim: table.index.to_numpy(object)})
