"""What a CSIMM fit found, and its reasons for care, in words."""

import numpy as np
import pandas as pd

from omiczoo.csimm import partition
from omiczoo.csimm.layout import Layout
from omiczoo.csimm.patterns import is_pattern_fit, stored_patterns
from omiczoo.csimm.settings import CSIMMSettings
from omiczoo.csimm.storage import pooled
from omiczoo.results.labelled import Groups
from omiczoo.validation.errors import listing

_FLOORED_SHARE = 0.05  # of a context's genes, before the floor is worth a warning
_SHATTERED_CLUSTERS, _TINY = 30, 5  # so many clusters, of which most have fewer genes than this
_CROWDED_SHARE = 0.9  # of the slots for modules


def describe(settings: CSIMMSettings, groups: Groups, layout: Layout) -> list[str]:
    posterior, estimates = groups["posterior"], groups["estimates"]
    clusters = estimates["cluster"].values
    low, high = np.quantile(posterior["global_clusters"], [0.05, 0.95], method="nearest")
    span = f"{low:,}" if low == high else f"{low:,} to {high:,}"
    found, lone = int(clusters.max()), int((clusters == 0).sum())
    alone = f", and {lone:,} stand{'s' * (lone == 1)} alone" if lone else ""
    findings = [
        f"{len(clusters):,} genes fall into {found:,} cluster{'s' * (found != 1)}{alone}. "
        f"The median confidence of a gene is {np.median(estimates['probability']):.2f}.",
        f"Nine draws in ten have {span} global clusters.",
    ]
    if settings.learn_contexts:
        count = len(layout.contexts)
        findings.append(
            f"The samples were grouped into {count} context{'s' * (count != 1)} before sampling, "
            "so the probabilities take that grouping as known."
        )
    if "local_clusters" in posterior:
        typical = posterior["local_clusters"].median(("chain", "draw")).to_series()
        counts = ", ".join(f"{count:.0f} in {name}" for name, count in typical.iloc[:8].items())
        findings.append(f"Local clusters: {counts}{', ...' if len(typical) > 8 else '.'}")
    if not found and is_pattern_fit(groups):
        findings[0] = f"No group of the {len(clusters):,} genes holds together from draw to draw."
    elif estimates["expected_rand"] < partition.LEAST_AGREEMENT:
        findings.append(
            "The draws divide the genes more finely than this, or in other ways, so read the "
            "clusters as branches of the tree and not as distinct classes."
        )
    if is_pattern_fit(groups) and (flat := int(stored_patterns(groups).flat.sum())):
        findings.append(f"{flat:,} of the genes never change, so they are in no cluster.")
    if layout.centred.any():
        where = listing(pd.unique(layout.context[layout.centred]))
        findings.append(f"Every gene has mean zero in {where}, and the model allows for that.")
    return findings


def cautions(settings: CSIMMSettings, groups: Groups) -> list[str]:
    if is_pattern_fit(groups):
        room = groups["clusters"].sizes["slot"] - 1
        if groups["posterior"]["global_clusters"].mean() < _CROWDED_SHARE * room:
            return []
        return [
            f"The draws use nearly all {room} modules that these genes have room for, so some "
            "modules may be joined. Fit each branch of the tree by itself to see them."
        ]
    said, layout = [], Layout.from_dataset(groups["constant_data"])
    counts = np.bincount(groups["estimates"]["cluster"])
    sizes = np.r_[np.ones(counts[0]), counts[1:]]
    if settings.clusters is None and len(sizes) >= _SHATTERED_CLUSTERS and np.median(sizes) < _TINY:
        said.append(
            f"The genes are shattered into {len(sizes):,} clusters, of median size "
            f"{np.median(sizes):.0f}. This happens when genes respond with different strengths or "
            "arrays are correlated. --cluster-by pattern (cluster_by='pattern') allows for both."
        )
    if settings.annealing == "always":
        said.append(
            "The draws are approximate, because annealing 'always' heats the chain between them. "
            "Use 'warmup' for probabilities that are exact."
        )
    precisions = np.take_along_axis(pooled(groups, "precision"), pooled(groups, "local_label"), -1)
    floored = (precisions * settings.variance_floor > 0.5).mean((0, 2))
    if floored.max() > _FLOORED_SHARE:
        where = f" in {layout.contexts[floored.argmax()]!r}" if len(floored) > 1 else ""
        said.append(
            f"{floored.max():.0%} of the genes{where} lie in clusters as tight as the variance "
            "floor allows. Remove genes that are constant or repeated, or lower variance_floor."
        )
    return said
