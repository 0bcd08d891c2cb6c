"""CSIMM: the way from a matrix to a fit."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.cluster.hierarchy import linkage

from omiczoo.core.model import Model
from omiczoo.csimm import diagnostics, findings, pairs, partition, storage
from omiczoo.csimm.fit import CSIMMFit
from omiczoo.csimm.layout import Layout, arrange
from omiczoo.csimm.patterns import is_pattern_fit, patterns_of, stored_patterns
from omiczoo.csimm.scoring import Scorer
from omiczoo.csimm.settings import CSIMMSettings
from omiczoo.inference import dendrogram
from omiczoo.inference.csimm.categorical import BLOCK
from omiczoo.inference.csimm.contexts import learn_contexts
from omiczoo.inference.csimm.kernel import CSIMMSampler
from omiczoo.inference.csimm.neighbours import BATCH, NEAREST, nearest_genes
from omiczoo.inference.csimm.pattern_kernel import PatternSampler, Problem, module_slots
from omiczoo.inference.csimm.start import capacities
from omiczoo.inference.csimm.whitening import learn_whitening, z_scores
from omiczoo.inference.mcmc import Sampler, Schedule, run_chains
from omiczoo.inference.runtime import Run
from omiczoo.io.checks import notify
from omiczoo.io.coerce import as_matrix
from omiczoo.io.data import Matrix
from omiczoo.preprocessing.scale import to_log_scale
from omiczoo.results.convergence import verdict
from omiczoo.results.labelled import Groups, table_group
from omiczoo.validation.errors import InputError, listing

_MANY_GENES = 1000  # beyond this, splits and merges cost more and gain less, so they are rarer
_PERIOD, _RARE_PERIOD = 4, 8
_FEWEST_CONDITIONS = 4  # for a pattern, which loses one to its baseline and one to its size


class _Prepared(NamedTuple):
    ids: pd.Index
    values: np.ndarray
    layout: Layout
    scale: str
    whitening: np.ndarray | None  # if clustering by pattern


@dataclass(frozen=True, kw_only=True)
class CSIMM(CSIMMSettings, Model[_Prepared, CSIMMFit]):
    """The context-specific infinite mixture model of Liu et al. (2006).

    Attributes:
        context: the sheet's column that groups samples into contexts. Without it, the model is
            the simple infinite mixture.
        condition: the sheet's columns in which replicates agree. By default `condition`, if the
            sheet has it; "sample" says that there are no replicates.
        cluster_by: "value" is the paper's model. "pattern" groups genes by how they change,
            whatever their baseline and strength, and discounts what the arrays have in common.
        learn_contexts: estimate the contexts from the data before sampling, in place of `context`.
        clusters: cut the tree into this many for `assignments`. By default the draws decide.
        annealing: run heated cycles during "warmup", "always" (approximate), or "off".
        centring: "detect" contexts in which every gene has mean zero, or "ignore" that.
        variance_floor: the least variance of a cluster, as a share of its context's.
        chains: independent chains, from different starts.
        warmup: sweeps that each chain discards.
        draws: draws that each chain keeps.
        thin: sweeps for each kept draw. By default 16, or up to 64 where sweeps are cheap.
    """

    name: ClassVar[str] = "csimm"
    fit_class = CSIMMFit

    @property
    def _replicate_columns(self) -> list[str | None]:
        return [self.context, *(self.condition or ["condition"])]

    def prepare(self, data: Any, samples: Any) -> _Prepared:
        matrix, scale = to_log_scale(as_matrix(data, samples))
        ids = matrix.values.index
        if len(ids) < 2:
            raise InputError(f"{matrix.source} has only one gene. Clustering needs at least two.")
        if (self.clusters or 0) > len(ids):
            raise InputError(
                f"{self.clusters} clusters were asked for, but {matrix.source} has only "
                f"{len(ids)} genes. Ask for fewer clusters."
            )
        by_pattern, learned = self.cluster_by == "pattern", None
        if self.learn_contexts:
            learned = _learned_contexts(matrix, self.condition, by_pattern)
        centring = self.centring == "detect" and not by_pattern
        values, layout = arrange(matrix, self.context, self.condition, centring, learned)
        whitening = _whitening(matrix, values, layout) if by_pattern else None
        if (empty := np.isnan(values).all(1)).any():
            notify(
                f"{matrix.source} has no values at all for {listing(ids[empty])}, whose clusters "
                "therefore mean nothing. Remove such genes, or disregard their rows."
            )
        if self.context is not None and len(layout.contexts) == 1:
            notify(
                f"Every sample has the same {self.context!r}, so this is the simple infinite "
                "mixture. Check the column if you meant to have several contexts."
            )
        return _Prepared(ids, values, layout, scale.to_json(), whitening)

    def memory(self, prepared: _Prepared) -> int:
        genes, (contexts, width) = len(prepared.ids), prepared.layout.design.sizes.shape
        means, work = (
            contexts * capacities(genes, contexts)[1] * width * 4,
            800 * genes * contexts * width,
        )
        if prepared.whitening is not None:
            axes, gaps = len(prepared.whitening), np.isnan(prepared.layout.average(prepared.values))
            means, work = module_slots(genes) * axes * 4, 80 * axes * (genes + int(gaps.sum()))
        draw = genes * (16 + 8 * contexts) + means
        # The tree needs every pair's distance, and SciPy copies them.
        return 8 * genes**2 + 3 * self.chains * self.draws * draw + work

    def estimate(self, prepared: _Prepared, run: Run) -> CSIMMFit:
        ids, values, layout, scale, whitening = prepared
        thin = self._thin(prepared)
        schedule = Schedule(self.chains, self.warmup, self.draws, thin, max(1, 64 // thin))
        draws = run_chains(*self._sampler(prepared, run), schedule, run).draws
        constants = layout.to_dataset()
        if whitening is None:
            groups = storage.value_groups(draws, ids, layout)
        else:
            groups = storage.pattern_groups(draws, ids, layout)
            constants["whitening"] = ("condition", "axis"), whitening
        coordinates = {"id": ids.to_numpy(object), "sample": layout.samples}
        observed = xr.Dataset(
            {"expression": (("id", "sample"), values.copy())}, coordinates, {"scale": scale}
        )
        groups |= {"observed_data": observed, "constant_data": constants}
        return self._conclude(groups, self.draws * thin, run)

    def _thin(self, prepared: _Prepared) -> int:
        genes = len(prepared.ids)
        if self.thin is not None:
            # A kept draw must follow a cold cycle, and with "always" every other one is heated.
            return self.thin + self.thin % 2 * (self.annealing == "always")
        if prepared.whitening is None:
            return 64 if genes <= 400 else 16
        size = genes * len(prepared.whitening)
        return 64 if size <= 100_000 else 32 if size <= 400_000 else 16

    def _sampler(self, prepared: _Prepared, run: Run) -> tuple[Sampler, Any]:
        values, layout, genes = prepared.values, prepared.layout, len(prepared.ids)
        batch = run.plan.block(BATCH, 8 * (NEAREST * values.shape[1] + genes))
        if prepared.whitening is not None:
            patterns = patterns_of(values, layout, prepared.whitening, run.dtype)
            neighbours: Any = nearest_genes(np.asarray(patterns.values), np.arange(genes))
            return PatternSampler(min(batch, 8 * BATCH)), Problem(patterns, neighbours)
        profiles, contexts = (
            layout.profiles(values, self.variance_floor, run.dtype),
            len(layout.contexts),
        )
        sampler = CSIMMSampler(
            missing=bool((profiles.replicates < profiles.conditions).any()),
            replicated=bool(profiles.replicated.any()),
            annealing=self.annealing,
            period=_PERIOD if genes <= _MANY_GENES else _RARE_PERIOD,
            block=run.plan.block(BLOCK, 32 * contexts * capacities(genes, contexts)[1]),
            batch=batch,
        )
        return sampler, profiles

    def _conclude(self, groups: dict[str, xr.Dataset], sweeps: int, run: Run) -> CSIMMFit:
        """Add the tree, the clustering, the pointwise densities and the verdict to the draws."""
        labelled = groups["clusters"]["global_label"]
        with run.progress("Summarising", 3) as advance:
            polar = pairs.polar_profiles(groups)
            scalars, agreement = (
                diagnostics.scalar_mixing(groups),
                diagnostics.chain_agreement(groups, polar),
            )
            advance(1)
            estimates = _estimates(groups, polar.mean(0), self.clusters, run)
            advance(1)
            scorer = Scorer(groups, self.variance_floor, replace(run, precision="float64"))
            pointwise = scorer.leave_one_out().astype(np.float32).reshape(labelled.shape)
            advance(1)

        groups = groups | {
            "log_likelihood": xr.Dataset(
                {"expression": (labelled.dims, pointwise)}, labelled.coords
            ),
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
        warnings = problems + findings.cautions(self, groups)
        return CSIMMFit.from_run(
            self, run, groups, converged=not problems, warnings=warnings, metrics=metrics
        )


def _whitening(matrix: Matrix, values: np.ndarray, layout: Layout) -> np.ndarray:
    profiles = layout.average(values)
    if profiles.shape[1] < _FEWEST_CONDITIONS:
        raise InputError(
            f"A pattern needs at least {_FEWEST_CONDITIONS} conditions, and {matrix.source} has "
            f"{profiles.shape[1]}. Cluster by value."
        )
    if not (np.fmax.reduce(profiles, 1) > np.fmin.reduce(profiles, 1)).any():
        raise InputError(
            f"No gene of {matrix.source} changes, so there are no patterns. Check the values."
        )
    return learn_whitening(profiles)


def _learned_contexts(matrix: Matrix, condition: Any, by_pattern: bool) -> np.ndarray:
    """A name for each sample's context. Whitening would blur the contexts, so it is left out."""
    values, layout = arrange(matrix, None, condition, False)
    profiles = layout.average(values if by_pattern else layout.standardise(values))
    if by_pattern:
        profiles = z_scores(profiles)
    numbers = learn_contexts(np.nan_to_num(profiles), scale_free=by_pattern)[layout.cells]
    return np.array([f"context{number + 1}" for number in numbers], object)


def _estimates(groups: Groups, polar: np.ndarray, count: int | None, run: Run) -> xr.Dataset:
    draws = storage.pooled(groups, "global_label")
    if is_pattern_fit(groups):
        polar = pairs.with_own_patterns(polar, np.asarray(stored_patterns(groups).values))
    distances = pairs.condensed(pairs.similarity_of(groups, polar), len(polar), run)
    np.subtract(1, distances, out=distances)
    tree = linkage(np.maximum(distances, 0, out=distances), "average")
    if count is None:
        clustering = partition.choose(tree, draws)
        if is_pattern_fit(groups):
            clustering = partition.sure_members(clustering, draws)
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
