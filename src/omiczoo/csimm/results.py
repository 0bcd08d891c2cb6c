"""From the draws to a fit: the tree, the clustering, the pointwise densities and the verdict."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy.cluster.hierarchy import linkage

from omiczoo.csimm import checks, pairs, partition
from omiczoo.csimm.draws import pooled
from omiczoo.csimm.fit import CSIMMFit
from omiczoo.csimm.layout import Layout
from omiczoo.csimm.scoring import Scorer
from omiczoo.inference import dendrogram
from omiczoo.inference.runtime import Run
from omiczoo.results.convergence import verdict
from omiczoo.results.labelled import Groups, table_group

if TYPE_CHECKING:
    from omiczoo.csimm.settings import CSIMM

_FLOORED_SHARE = 0.05  # of a context's genes, before the floor is worth a warning


def conclude(
    settings: "CSIMM", groups: dict[str, xr.Dataset], values: np.ndarray, layout: Layout, run: Run
) -> CSIMMFit:
    labelled = groups["clusters"]["global_label"]
    ids = {"id": labelled["id"].values}
    with run.progress("Summarising", 3) as advance:
        polar = pairs.polar_profiles(groups)
        scalars, agreement = (
            checks.scalar_mixing(groups),
            checks.chain_agreement(groups, polar),
        )
        advance(1)
        estimates = _estimates(groups, polar.mean(0), settings.clusters, run)
        advance(1)
        scorer = Scorer(groups, layout, settings.variance_floor, replace(run, precision="float64"))
        pointwise = scorer.leave_one_out(values).astype(np.float32).reshape(labelled.shape)
        advance(1)

    observed = {"expression": (("id", "sample"), values.copy())}
    groups = groups | {
        "log_likelihood": xr.Dataset({"expression": (labelled.dims, pointwise)}, labelled.coords),
        "observed_data": xr.Dataset(observed, ids | {"sample": layout.samples}),
        "constant_data": layout.to_dataset(),
        "estimates": estimates.assign_coords(ids),
        "mixing": scalars.set_index("quantity").pipe(_dataset),
        "agreement": agreement.set_index("score").pipe(_dataset),
    }
    metrics, problems = verdict(scalars)
    problems += checks.agreement_warnings(agreement)
    metrics |= {
        "clusters": int(estimates["cluster"].max()),
        "mean_global_clusters": float(groups["posterior"]["global_clusters"].mean()),
        "min_chain_agreement": agreement["between_chains"].min(),
    }
    warnings = problems + _cautions(settings, groups, layout)
    return CSIMMFit.from_run(
        settings, run, groups, converged=not problems, warnings=warnings, metrics=metrics
    )


def _estimates(groups: Groups, polar: np.ndarray, count: int | None, run: Run) -> xr.Dataset:
    draws = pooled(groups, "global_label")
    distances = pairs.condensed(pairs.similarity_of(groups, polar), len(polar), run)
    np.subtract(1, distances, out=distances)
    tree = linkage(np.maximum(distances, 0, out=distances), "average")
    if count is None:
        clustering = partition.choose(tree, draws)
    else:
        clustering = partition.numbered(dendrogram.cut(tree, count), singletons=False)
    return xr.Dataset(
        {
            "cluster": ("id", clustering),
            "probability": ("id", partition.confidence(clustering, draws)),
            "polar_profile": (("id", "profile_axis"), polar),
            "tree": (("merge", "linkage_field"), tree),
            "expected_rand": partition.agreement(clustering, draws),
        }
    )


def _dataset(table: pd.DataFrame) -> xr.Dataset:
    dim = str(table.index.name)
    return table_group(table, dim).assign_coords({dim: table.index.to_numpy(object)})


def _cautions(settings: "CSIMM", groups: Groups, layout: Layout) -> list[str]:
    cautions = []
    if settings.annealing == "always":
        cautions.append(
            "The draws are approximate, because annealing 'always' heats the chain between them. "
            "Use 'warmup' for probabilities that are exact."
        )
    precisions = np.take_along_axis(pooled(groups, "precision"), pooled(groups, "local_label"), -1)
    floored = (precisions * settings.variance_floor > 0.5).mean((0, 2))
    if floored.max() > _FLOORED_SHARE:
        where = f" in {layout.contexts[floored.argmax()]!r}" if len(floored) > 1 else ""
        cautions.append(
            f"{floored.max():.0%} of the genes{where} lie in clusters as tight as the variance "
            "floor allows. Remove genes that are constant or repeated, or lower variance_floor."
        )
    return cautions
