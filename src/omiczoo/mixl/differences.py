"""Test each cluster for a difference between each later level and the reference."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Int

from omiczoo.inference.runtime import Run
from omiczoo.io.screened import Screened
from omiczoo.mixl import tables
from omiczoo.mixl.form import Form
from omiczoo.mixl.permutation import ALPHA, Comparison, Genes, Null
from omiczoo.mixl.preparation import Prepared
from omiczoo.mixl.settings import MixLSettings
from omiczoo.mixl.storage import numbered_group
from omiczoo.preprocessing.anova import benjamini_hochberg
from omiczoo.results.labelled import Groups


class Evidence(NamedTuple):
    """What the permutations say of one later level, before any cluster is looked at."""

    comparison: Comparison
    null: Null | None
    obstacle: str = ""  # why there is no test


def assess_differences(
    evidence: dict[str, Evidence], form: Form, prepared: Prepared, groups: Groups
) -> dict[str, xr.Dataset]:
    """The group `differences` for a finished fit, if it has several levels."""
    sheet, screened, used = prepared.sheet, prepared.screened, prepared.samples[prepared.fitted]
    if sheet["level"].nunique() == 1:
        return {}
    labels = tables.assignments(groups)["cluster"].to_numpy()[prepared.fitted]
    tests = cluster_tests(evidence, Genes.of(used, sheet, form), labels, len(tables.tree(groups)))
    screen = "unknown" if screened is None else "repeated"
    return {"differences": numbered_group(tests, "comparison").assign_attrs(screen=screen)}


def gather_evidence(
    settings: MixLSettings,
    form: Form,
    samples: pd.DataFrame,
    sheet: pd.DataFrame,
    screened: Screened | None,
    run: Run,
) -> dict[str, Evidence]:
    """By later level. Nothing here depends on the fit, not even the number of clusters."""
    clusters, permutations, generator = (
        max(settings._sizes),
        settings.permutations,
        run.generator(5),
    )
    reference, *later = sheet["level"].unique()
    evidence, genes = {}, None
    for level in later:
        comparison = Comparison(sheet, level, reference)
        orders = comparison.permutations(permutations, generator)
        if obstacle := _obstacle(comparison, len(orders), permutations, bool(settings.subject)):
            evidence[level] = Evidence(comparison, None, obstacle)
            continue
        pool = samples if screened is None else screened.candidates
        genes = genes or Genes.of(pool, sheet, form, screened)
        null = genes.null(comparison, orders, clusters, int(generator.integers(2**32)))
        evidence[level] = Evidence(comparison, null)
    return evidence


def _obstacle(comparison: Comparison, orders: int, permutations: int, subjects: bool) -> str:
    if not permutations:
        return "the test was turned off"
    if not comparison.exchangeable:
        return "no time and block has samples of both"
    if not comparison.residual_df:
        return "there are no replicates"
    if 1 / (orders + 1) < ALPHA:
        return ""
    return (
        f"there are too few subjects for any p-value to be under {ALPHA}"
        if subjects
        else "there are too few replicates"
    )


def any_difference(evidence: dict[str, Evidence]) -> pd.Series:
    """For each tested level, the adjusted p-value of there being a difference anywhere."""
    p = [np.nan if each.null is None else each.null.any_difference for each in evidence.values()]
    return pd.Series(benjamini_hochberg(np.array(p)), list(evidence))


def cluster_tests(
    evidence: dict[str, Evidence], genes: Genes, labels: Int[np.ndarray, " genes"], clusters: int
) -> pd.DataFrame:
    """A row for each cluster and later level, with `f`, `p`, `fdr` and why it is `untested`.

    The permutations' clusters only resemble the fit's, so `p` is approximate. No `fdr` is below
    its level's exact p-value, which bounds the chance of any claim where nothing differs.
    """
    members = labels == np.arange(1, clusters + 1)[:, None]
    index = pd.MultiIndex.from_product([range(1, clusters + 1), list(evidence)])
    f, p = np.full((2, clusters, len(evidence)), np.nan)
    for column, (comparison, null, _) in enumerate(evidence.values()):
        if null is not None:
            f[:, column] = comparison.statistics(comparison.residuals(genes.values), members)
            p[:, column] = null.p_values(f[:, column])
    fdr = np.maximum(benjamini_hochberg(p.ravel()), np.tile(any_difference(evidence), clusters))
    untested = np.array([each.obstacle for each in evidence.values()] * clusters, object)
    columns = {"f": f.ravel(), "p": p.ravel(), "fdr": fdr, "untested": untested}
    return pd.DataFrame(columns, index).reset_index(names=["cluster", "level"])
