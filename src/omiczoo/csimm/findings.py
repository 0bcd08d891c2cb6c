"""What a CSIMM fit found, and its reasons for care, in words."""

import numpy as np
import pandas as pd

from omiczoo.csimm import partition
from omiczoo.csimm.layout import Layout
from omiczoo.csimm.settings import CSIMMSettings
from omiczoo.csimm.storage import pooled
from omiczoo.results.labelled import Groups
from omiczoo.validation.errors import listing

_FLOORED_SHARE = 0.05  # of a context's genes, before the floor is worth a warning


def describe(groups: Groups, layout: Layout) -> list[str]:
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
    if "local_clusters" in posterior:
        typical = posterior["local_clusters"].median(("chain", "draw")).to_series()
        counts = ", ".join(f"{count:.0f} in {name}" for name, count in typical.iloc[:8].items())
        findings.append(f"Local clusters: {counts}{', ...' if len(typical) > 8 else '.'}")
    if estimates["expected_rand"] < partition.LEAST_AGREEMENT:
        findings.append(
            "The draws divide the genes more finely than this, or in other ways, so read the "
            "clusters as branches of the tree and not as distinct classes."
        )
    if layout.centred.any():
        where = listing(pd.unique(layout.context[layout.centred]))
        findings.append(f"Every gene has mean zero in {where}, and the model allows for that.")
    return findings


def cautions(settings: CSIMMSettings, groups: Groups, layout: Layout) -> list[str]:
    said = []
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
