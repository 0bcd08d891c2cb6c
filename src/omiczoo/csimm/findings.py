"""What a CSIMM fit found, in words."""

import numpy as np

from omiczoo.csimm import partition
from omiczoo.csimm.draws import Draws


def describe(draws: Draws) -> list[str]:
    settings, groups, layout = draws.settings, draws.groups, draws.layout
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
    if not found:
        findings[0] = f"No group of the {len(clusters):,} genes holds together from draw to draw."
    elif estimates["expected_rand"] < partition.LEAST_AGREEMENT:
        findings.append(
            "The draws divide the genes more finely than this, or in other ways, so read the "
            "clusters as branches of the tree and not as distinct classes."
        )
    return findings + draws.remarks()
