"""Test each cluster for a difference between each later level and the reference."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from omiczoo.inference.runtime import Run
from omiczoo.io.checks import notify
from omiczoo.io.data import Matrix
from omiczoo.io.screened import Screened
from omiczoo.mixl.permutation import ALPHA, Comparison, Genes, Null
from omiczoo.mixl.settings import MixLSettings
from omiczoo.preprocessing.anova import benjamini_hochberg


class Evidence(NamedTuple):
    """What the permutations say of one later level, before any cluster is looked at."""

    comparison: Comparison
    null: Null | None
    obstacle: str = ""  # why there is no test


def usable_screen(matrix: Matrix, *, tested: bool) -> Screened | None:
    """The matrix's screen, unless its genes or values have been changed since."""
    if (screened := matrix._screened) is None:
        return None
    kept, values = screened.candidates[screened.kept], matrix.values
    if set(values.index) == set(kept.index) and set(values.columns) <= set(kept.columns):
        shifts = (values - kept.loc[values.index, values.columns]).to_numpy()
        moved = np.fmax.reduce(shifts, axis=1) - np.fmin.reduce(shifts, axis=1)
        if not (moved > 1e-3).any():
            return screened
    if tested and screened.rule.test != "none":
        notify(
            f"The genes or values of {matrix.source} were changed after the screen, so the test of "
            "differences cannot repeat it, and its p-values may be too small. Screen last."
        )
    return None


def gather_evidence(
    settings: MixLSettings,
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
        if obstacle := _obstacle(comparison, len(orders), permutations):
            evidence[level] = Evidence(comparison, None, obstacle)
            continue
        pool = samples if screened is None else screened.candidates
        genes = genes or Genes.of(pool, sheet, settings._pattern, screened)
        null = genes.null(comparison, orders, clusters, int(generator.integers(2**32)))
        evidence[level] = Evidence(comparison, null)
    return evidence


def _obstacle(comparison: Comparison, orders: int, permutations: int) -> str:
    if not permutations:
        return "the test was turned off"
    if not comparison.exchangeable:
        return "no time and block has samples of both"
    if not comparison.residual_df:
        return "there are no replicates"
    return "there are too few replicates" if 1 / (orders + 1) >= ALPHA else ""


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
