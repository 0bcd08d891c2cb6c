"""From the draws of either form to a fit: a tree, a clustering and a verdict on the chains."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from omiczoo.analysis import separation
from omiczoo.csimm import diagnostics, findings, partition, storage, tree
from omiczoo.csimm.draws import Draws
from omiczoo.csimm.fit import CSIMMFit
from omiczoo.csimm.prepare import Prepared
from omiczoo.csimm.scoring import Scorer
from omiczoo.csimm.settings import CSIMMSettings
from omiczoo.inference import dendrogram
from omiczoo.inference.mcmc import Schedule
from omiczoo.inference.runtime import MemoryStore, Run
from omiczoo.results.convergence import verdict
from omiczoo.results.labelled import Groups, table_group

_FIRST_DRAWS, _MOST_DRAWS = 75, 600
_BUDGET = 600_000  # draws × genes, so that thousands of genes take minutes and not hours
_VARIATIONAL_DRAWS = 128


def memory_of_draws(settings: CSIMMSettings, prepared: Prepared, means: int) -> int:
    """Given the bytes that a draw's cluster means take."""
    genes, contexts = len(prepared.ids), len(prepared.layout.contexts)
    draws = settings.chains * (settings.draws or _budget(genes))
    if settings.method == "variational":
        draws = max(_VARIATIONAL_DRAWS, (settings.starts or 32) * (settings.draws or 4))
    return 8 * min(genes, tree.EXACT) ** 2 + 3 * draws * (genes * (16 + 8 * contexts) + means)


def _budget(genes: int) -> int:
    return int(np.clip(_BUDGET // genes, 2 * _FIRST_DRAWS, _MOST_DRAWS))


def sample_until_mixed(
    kind: type[CSIMMFit],
    settings: CSIMMSettings,
    sample: Callable[[Schedule, Run], Groups],
    thin: int,
    genes: int,
    run: Run,
) -> CSIMMFit:
    """Each round carries the chains on from the last, through the run's store."""
    count, most = (
        (settings.draws, settings.draws) if settings.draws else (_FIRST_DRAWS, _budget(genes))
    )
    run = replace(run, store=run.store or MemoryStore())
    while True:
        groups = sample(
            Schedule(settings.chains, settings.warmup, count, thin, max(1, 64 // thin)), run
        )
        draws, scalars = kind._draws_class(settings, groups), diagnostics.scalar_mixing(groups)
        helpful = not diagnostics.stuck(scalars, count * thin)
        agreement = diagnostics.chain_agreement(groups, draws.polar_profiles())
        metrics, problems = verdict(scalars, more_draws_help=helpful)
        problems += diagnostics.agreement_warnings(
            agreement, "draws or chains" if helpful else "chains"
        )
        if not problems or count >= most:
            break
        count = min(count * 3 // 2, most)
    if problems and not settings.draws:
        problems.append(
            f"Sampling stopped at its budget of {most} draws for each chain. --draws sets another."
        )
    labelled = groups["clusters"]["global_label"]
    pointwise = Scorer(draws, run).leave_one_out()
    pointwise = pointwise.astype(np.float32).reshape(labelled.shape)
    added = {
        "log_likelihood": xr.Dataset({"expression": (labelled.dims, pointwise)}, labelled.coords),
        "mixing": scalars.set_index("quantity").pipe(_dataset),
    }
    return _conclude(
        kind, replace(draws, groups={**groups, **added}), agreement, metrics, problems, run
    )


def conclude_approximation(
    kind: type[CSIMMFit], settings: CSIMMSettings, groups: Groups, settled: Any, run: Run
) -> CSIMMFit:
    """Each start stands as a chain. Their draws are no Markov chain, and have no R-hat."""
    draws = kind._draws_class(
        settings, {name: x for name, x in groups.items() if name != "sample_stats"}
    )
    agreement = diagnostics.chain_agreement(groups, draws.polar_profiles())
    problems = diagnostics.agreement_warnings(agreement, "starts")
    if not settled:
        problems.append("Some starts had not settled when they were stopped. Use method='gibbs'.")
    metrics = {
        "starts": groups["clusters"].sizes["chain"],
        "similarity_between_runs": agreement["between_runs"].iloc[0],
    }
    return _conclude(kind, draws, agreement, metrics, problems, run)


def _conclude(
    kind: type[CSIMMFit],
    draws: Draws,
    agreement: pd.DataFrame,
    metrics: dict[str, Any],
    problems: list[str],
    run: Run,
) -> CSIMMFit:
    with run.progress("Summarising", 1) as advance:
        estimates = _estimates(draws, draws.pooled_profiles(), run)
        advance(1)
    groups = {
        **draws.groups,
        "estimates": estimates.assign_coords(id=draws.groups["clusters"]["id"].values),
        "agreement": agreement.set_index("score").pipe(_dataset),
    }
    metrics |= {
        "clusters": int(estimates["cluster"].max()),
        "mean_global_clusters": float(groups["posterior"]["global_clusters"].mean()),
        "min_chain_agreement": agreement["between_chains"].min(),
    }
    draws = replace(draws, groups=groups)
    warnings = problems + draws.cautions() + findings.of_separation(draws)
    return kind.from_run(
        draws.settings, run, groups, converged=not problems, warnings=warnings, metrics=metrics
    )


def _estimates(draws: Draws, polar: np.ndarray, run: Run) -> xr.Dataset:
    labels, count = storage.pooled(draws.groups, "global_label"), draws.settings.clusters
    merges = tree.build(draws.similarity(polar), labels[0], run)
    if count is None:
        clustering = draws.clustering(merges, labels, run)
    else:
        clustering = partition.numbered(dendrogram.cut(merges, count), singletons=False)
    return xr.Dataset(
        {
            "cluster": ("id", clustering),
            "probability": ("id", partition.confidence(clustering, labels)),
            "polar_profile": (("id", "profile_axis"), polar),
            "tree": (("merge", "linkage_field"), merges),
            "joined": ("id", separation.joined(draws.views(), clustering)[clustering]),
            "expected_rand": partition.agreement(clustering, labels),
        }
    )


def _dataset(table: pd.DataFrame) -> xr.Dataset:
    dim = str(table.index.name)
    return table_group(table, dim).assign_coords({dim: table.index.to_numpy(object)})
