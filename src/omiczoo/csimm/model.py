"""CSIMM: the way from a matrix to a fit."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.cluster.hierarchy import linkage

from omiczoo.core.model import Model
from omiczoo.csimm import diagnostics, findings, pairs, partition
from omiczoo.csimm.fit import CSIMMFit
from omiczoo.csimm.layout import Layout, arrange
from omiczoo.csimm.scoring import Scorer
from omiczoo.csimm.settings import CSIMMSettings
from omiczoo.csimm.storage import pooled, to_groups
from omiczoo.inference import dendrogram
from omiczoo.inference.csimm.kernel import CSIMMSampler
from omiczoo.inference.csimm.start import capacities
from omiczoo.inference.mcmc import Schedule, run_chains
from omiczoo.inference.runtime import Run
from omiczoo.io.checks import notify, warn_if_raw_counts
from omiczoo.io.coerce import as_matrix
from omiczoo.results.convergence import verdict
from omiczoo.results.labelled import Groups, table_group
from omiczoo.validation.errors import InputError, listing

_MANY_GENES = 1000  # beyond this, splits and merges cost more and gain less, so they are rarer
_RARE_PERIOD = 8


class _Prepared(NamedTuple):
    ids: pd.Index
    values: np.ndarray
    layout: Layout


@dataclass(frozen=True, kw_only=True)
class CSIMM(CSIMMSettings, Model[_Prepared, CSIMMFit]):
    """The context-specific infinite mixture model of Liu et al. (2006).

    Attributes:
        context: the sheet's column that groups samples into contexts. Without it, the model is
            the simple infinite mixture.
        condition: the sheet's columns in which replicates agree. By default `condition`, if the
            sheet has it; "sample" says that there are no replicates.
        clusters: cut the tree into this many for `assignments`. By default the draws decide.
        annealing: run heated cycles during "warmup", "always" (approximate), or "off".
        centring: "detect" contexts in which every gene has mean zero, or "ignore" that.
        variance_floor: the least variance of a cluster, as a share of its context's.
        chains: independent chains, from different starts.
        warmup: sweeps that each chain discards.
        draws: draws that each chain keeps.
        thin: sweeps for each kept draw.
    """

    name: ClassVar[str] = "csimm"
    fit_class = CSIMMFit

    def prepare(self, data: Any, samples: Any) -> _Prepared:
        matrix = as_matrix(data, samples)
        ids = matrix.values.index
        if len(ids) < 2:
            raise InputError(f"{matrix.source} has only one gene. Clustering needs at least two.")
        if (self.clusters or 0) > len(ids):
            raise InputError(
                f"{self.clusters} clusters were asked for, but {matrix.source} has only "
                f"{len(ids)} genes. Ask for fewer clusters."
            )
        values, layout = arrange(matrix, self.context, self.condition, self.centring == "detect")
        warn_if_raw_counts(matrix)
        if (empty := np.isnan(values).all(1)).any():
            notify(
                f"{matrix.source} has no values at all for {listing(ids[empty])}, whose clusters "
                "are therefore guesses. Remove such genes, or disregard their rows."
            )
        if self.context is not None and len(layout.contexts) == 1:
            notify(
                f"Every sample has the same {self.context!r}, so this is the simple infinite "
                "mixture. Check the column if you meant to have several contexts."
            )
        return _Prepared(ids, values, layout)

    def memory(self, prepared: _Prepared) -> int:
        genes, (contexts, width) = len(prepared.ids), prepared.layout.design.sizes.shape
        means = contexts * capacities(genes, contexts)[1] * width * 4
        draw = genes * (16 + 8 * contexts) + means
        # The tree needs every pair's distance, and SciPy copies them.
        return 8 * genes**2 + 3 * self.chains * self.draws * draw + 800 * genes * contexts * width

    def estimate(self, prepared: _Prepared, run: Run) -> CSIMMFit:
        ids, values, layout = prepared
        sampler, profiles = self._sampler(prepared, run)
        # A kept draw must follow a cold cycle, and with "always" every other one is heated.
        thin = self.thin + self.thin % 2 * (self.annealing == "always")
        schedule = Schedule(self.chains, self.warmup, self.draws, thin, max(1, 64 // thin))
        groups = to_groups(run_chains(sampler, profiles, schedule, run).draws, ids, layout)
        return _conclude(self, groups, values, layout, run)

    def _sampler(self, prepared: _Prepared, run: Run) -> tuple[CSIMMSampler, Any]:
        profiles = prepared.layout.profiles(prepared.values, self.variance_floor, run.dtype)
        sampler = CSIMMSampler(
            missing=bool((profiles.replicates < profiles.conditions).any()),
            replicated=bool(profiles.replicated.any()),
            annealing=self.annealing,
            period=1 if len(prepared.ids) <= _MANY_GENES else _RARE_PERIOD,
        )
        return sampler, profiles


def _conclude(
    settings: CSIMMSettings,
    groups: dict[str, xr.Dataset],
    values: np.ndarray,
    layout: Layout,
    run: Run,
) -> CSIMMFit:
    labelled = groups["clusters"]["global_label"]
    ids = {"id": labelled["id"].values}
    with run.progress("Summarising", 3) as advance:
        polar = pairs.polar_profiles(groups)
        scalars, agreement = (
            diagnostics.scalar_mixing(groups),
            diagnostics.chain_agreement(groups, polar),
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
    problems += diagnostics.agreement_warnings(agreement)
    metrics |= {
        "clusters": int(estimates["cluster"].max()),
        "mean_global_clusters": float(groups["posterior"]["global_clusters"].mean()),
        "min_chain_agreement": agreement["between_chains"].min(),
    }
    warnings = problems + findings.cautions(settings, groups, layout)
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
