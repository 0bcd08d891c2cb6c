"""A table of tumours by genes: whether their burden matters, and the edges that allow for it."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from omiczoo.inference.loglinear.burden import (
    Cohort,
    Regressions,
    burden_matters,
    share_linked,
    weigh_edges_given_burden,
)
from omiczoo.inference.loglinear.ordering import Network
from omiczoo.loglinear.evidence import (
    forced_edges,
    is_presence,
    present_level,
    tabulate_evidence,
    weigh_evidence,
)
from omiczoo.loglinear.factors import Factors
from omiczoo.loglinear.settings import LogLinearSettings
from omiczoo.models.loglinear.rows import Rows, Term
from omiczoo.validation.errors import InputError

ALLOWED, NEEDLESS, REFUSED, DENSE, NO_COHORT = "allowed", "needless", "refused", "dense", ""
_MOST_TUMOURS = 200_000
_DENSE = 0.25  # of the pairs still linked, past which burden is not what ties the factors


def find_genes(factors: Factors) -> np.ndarray:
    """Those of a MAF file, or else the factors of two levels of which one means "absent"."""
    if factors.patients is not None:
        return np.isin(factors.factors, factors.patients.genes)
    return np.array([len(each) == 2 and is_presence(each) for each in factors.levels.values()])


def check_burden(factors: Factors, settings: LogLinearSettings, total: int) -> None:
    fewest = 3 if factors.patients is None else 1
    if settings.burden and (find_genes(factors).sum() < fewest or total > _MOST_TUMOURS):
        raise InputError(
            f"burden (--burden) needs a MAF file, or three or more factors of 0 and 1 in up to "
            f"{_MOST_TUMOURS:,} observations, and {factors.source} is neither. Leave it out."
        )


def cohort_of(factors: Factors, library: int) -> Cohort | None:
    rows, genes, patients = factors.rows(library), find_genes(factors), factors.patients
    if not genes.any() or rows.total > _MOST_TUMOURS:
        return None
    if patients is None:
        codes, others = rows.codes.repeat(rows.counts, axis=1), np.zeros(rows.total)
    else:
        own = patients.libraries == library
        codes, others = patients.codes[:, own], patients.others[own].astype(float)
    present = np.array([*map(present_level, factors.levels.values())])
    return Cohort(Rows(codes, np.ones(len(others), int), rows.levels), genes, present, others)


def gather_evidence(
    factors: Factors,
    library: int,
    network: Callable[[], Network],
    settings: LogLinearSettings,
    hints: Sequence[Term],
) -> dict[str, pd.DataFrame]:
    """`weigh_evidence`, or the tests that allow for burden. The record `burden` says which."""
    cohort, verdict = cohort_of(factors, library), NO_COHORT
    if cohort is not None and settings._order(factors) > 1:
        regressions = Regressions(cohort)
        verdict = _verdict(regressions, settings.burden, maf=factors.patients is not None)
    spread = [np.nan] * 2 if cohort is None else np.quantile(cohort.totals, [0.05, 0.95])
    record = {"burden": pd.DataFrame({"verdict": [verdict], "low": spread[0], "high": spread[1]})}
    if cohort is None or verdict != ALLOWED:
        return weigh_evidence(factors, factors.rows(library), network(), settings, hints) | record
    tested = weigh_edges_given_burden(regressions, settings.fdr, forced_edges(factors, settings))
    evidence = tabulate_evidence(factors, settings, tested, {})
    pairs = evidence["pairs"]
    with_gene = pairs[["first", "second"]].isin(np.array(factors.factors)[cohort.genes]).any(axis=1)
    pairs.loc[with_gene, "given"] = ("burden, " + pairs["given"][with_gene]).str.removesuffix(", ")
    return evidence | record


def _verdict(regressions: Regressions, asked: bool | None, *, maf: bool) -> str:
    if asked:
        return ALLOWED
    if not burden_matters(regressions.cohort):
        return NEEDLESS if maf else NO_COHORT
    if asked is not None:
        return REFUSED
    return ALLOWED if maf or share_linked(regressions) < _DENSE else DENSE


def burden_finding(record: pd.Series, *, sampled: bool) -> list[str]:
    spread = f"the middle 90% have {record['low']:,.0f} to {record['high']:,.0f}"
    if record["verdict"] == ALLOWED:
        return [
            f"The edges allow for mutation burden: each row's number of mutated genes ({spread}). "
            "Only pairs were tested. The fitted terms"
            + (" and inclusion probabilities" if sampled else "")
            + " make no such allowance. --no-burden turns it off."
        ]
    sentences = {
        NEEDLESS: "Mutation burden does not go with these genes, so no allowance was made for it.",
        DENSE: f"Rows differ in their number of 1s ({spread}), but that leaves many pairs linked, "
        "so the edges do not allow for it. If the rows are tumours, add --burden.",
    }
    return [sentences[record["verdict"]]] if record["verdict"] in sentences else []


def burden_warning(record: pd.Series) -> list[str]:
    return [
        "Rows with many mutations have them in every gene, which alone makes genes co-occur. With "
        "--no-burden (burden=False), many edges may be false."
    ] * (record["verdict"] == REFUSED)
