"""What a CSIMM fit found, in words."""

import numpy as np

from omiczoo.analysis import separation
from omiczoo.csimm import partition
from omiczoo.csimm.draws import Draws


def describe(draws: Draws) -> list[str]:
    settings, groups, layout = draws.settings, draws.groups, draws.layout
    posterior, estimates = groups["posterior"], groups["estimates"]
    clusters = estimates["cluster"].values
    low, high = np.quantile(posterior["global_clusters"], [0.05, 0.95], method="nearest")
    span = f"{low:,}" if low == high else f"between {low:,} and {high:,}"
    found, lone = int(clusters.max()), int((clusters == 0).sum())
    alone = f", and {lone:,} stand{'s' * (lone == 1)} alone" if lone else ""
    findings = [
        f"{len(clusters):,} genes fall into {found:,} cluster{'s' * (found != 1)}{alone}. "
        f"The median confidence of a gene is {np.median(estimates['probability']):.2f}.",
        f"Nine in ten of the groupings behind this summary have {span} global clusters.",
    ]
    if settings.learn_contexts:
        count = len(layout.contexts)
        findings.append(
            f"The samples were grouped into {count} context{'s' * (count != 1)} before the fit, "
            "so the probabilities take that grouping as known."
        )
    if "local_clusters" in posterior:
        typical = posterior["local_clusters"].median(("chain", "draw")).to_series()
        counts = ", ".join(f"{count:.0f} in {name}" for name, count in typical.iloc[:8].items())
        findings.append(
            "Within a context, groups that look alike pool into local clusters: "
            f"{counts}{', ...' if len(typical) > 8 else '.'}"
        )
    if not found:
        findings[0] = f"No group of the {len(clusters):,} genes holds together reliably."
    elif estimates["expected_rand"] < partition.LEAST_AGREEMENT:
        findings.append(
            "The genes can as well be divided more finely, or in other ways, so read the "
            "clusters as branches of the tree and not as distinct classes."
        )
    if (
        "joined" in estimates
        and not of_separation(draws)
        and 1 < (parts := len(set(estimates["joined"].values[clusters > 0]))) < found
    ):
        findings.append(f"Some clusters run into each other, which leaves {parts} separate groups.")
    return findings + _of_method(draws) + draws.remarks()


def of_separation(draws: Draws) -> list[str]:
    estimates = draws.groups["estimates"]
    clusters, joined = estimates["cluster"].values, estimates["joined"].values
    if not separation.is_continuum(joined, clusters):
        return []
    return [
        f"There are no separate modules: the {clusters.max()} clusters run into each other through "
        "genes in between, as stretches of one continuum or parts of one module do. Their centres "
        "may differ, but their borders mean little, whatever the genes' probabilities."
    ]


def _of_method(draws: Draws) -> list[str]:
    settings, posterior = draws.settings, draws.groups["posterior"]
    if settings.method == "variational":
        repeated = draws.groups["agreement"]["between_runs"].values[0]
        return [
            f"This pools {posterior.sizes['chain']} variational starts. Another seed's "
            f"similarities would correlate with these at about {repeated:.2f}."
        ]
    if settings.draws is not None:
        return []
    return [
        f"Each chain ran for {posterior.sizes['draw']} draws: until the diagnostics passed, "
        "unless a warning says otherwise."
    ]
