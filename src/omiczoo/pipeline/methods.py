"""A paragraph of methods for a paper, from the steps that ran."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from omiczoo import __version__
from omiczoo.pipeline.plan import Step

_NORMALISED = {
    "tmm": "by TMM (Robinson and Oshlack 2010), unless the file had factors of its own",
    "ratios": "by the median of ratios (Anders and Huber 2010)",
    "total": "by their totals",
}
_STEPS = {
    "effects": "Each gene's log2 fold changes and local false sign rates were estimated under a "
    "mixture prior learned from all genes (after Urbut et al. 2019).",
    "mixl": "They were clustered by {form} with a multi-level mixture (Jörnsten and Keleş 2008).",
    "csimm": "They were clustered by {form} with a context-specific infinite mixture (Liu et al. "
    "2006), fitted by variational inference.",
    "mbasic": "Loci were clustered by {form} with MBASIC (Zuo et al. 2016).",
    "loglinear": "Dependence between genes was tested in a sparse log-linear model (Dahinden et "
    "al. 2006), allowing for mutation burden where it mattered.",
    "enrich": "Gene sets were tested by Fisher's exact test, with the adjustment of Benjamini and "
    "Hochberg (1995).",
}


def methods(steps: Sequence[Step], results: Mapping[str, Any], *, counts: bool) -> str:
    fits = [each for each in results.values() if hasattr(each, "_provenance")]
    versions = "".join(
        f" (JAX {fit._provenance.versions['jax']}, seed {fit.seed})" for fit in fits[:1]
    )
    sentences, first = (
        [f"The data were analysed with omiczoo {__version__}{versions}."],
        steps[0].settings,
    )
    how = _NORMALISED.get(first.get("normalise", "tmm"))
    if own := first.get("size_factors") or first.get("spike_ins"):
        how = f"by {own}"
    sentences += [f"Counts were normalised {how}."] if counts and how else []
    for step in (step for step in steps if step.folder in results):
        result = results[step.folder]
        if step.command == "screen":
            sentences.append(selection(step, result))
        else:
            sentences.append(_STEPS[step.command].format(form=getattr(result, "form", "")))
        if step.command in ("mixl", "mbasic") and np.size(result.settings.clusters) > 1:
            sentences.append("The number of clusters was chosen by BIC.")
        if step.command == "mixl" and result.differences["p"].notna().any():
            sentences.append("Each cluster's differences were tested by permuting the samples.")
    return " ".join(dict.fromkeys(sentences))


def selection(step: Step, screened: Any) -> str:
    """Which genes the step `screen` kept, and by what rule."""
    kept, given = len(screened.matrix.values), len(screened.tests)
    if "test" not in step.settings:
        return (
            f"Of {given:,} genes, the {kept:,} that change most clearly were kept, by a moderated "
            "F test (Smyth 2004) at an FDR of 5%."
        )
    if kept == given:
        return f"All {given:,} genes were kept."
    return f"Of {given:,} genes, the {kept:,} that vary most were kept."
