"""The findings and warnings that both forms share."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from omiczoo.mbasic.settings import MBASICSettings
from omiczoo.mbasic.storage import read_terms
from omiczoo.results.labelled import Groups
from omiczoo.validation.errors import listing

_LEAST_KAPPA = 0.2
_MOST_EXCESS = 0.1  # of the loci, that may differ beyond the replicates' own uncertainty


def of_adjustments(model: MBASICSettings, groups: Groups) -> Iterator[str]:
    if model.exclude is not None:
        count = int(groups["constant_data"]["excluded"])
        yield f"Loci that overlap {model.exclude} and were left out: {count:,}."
    terms = read_terms(groups)
    if len(terms.power) and terms.power[0] == 0:
        exponent = round(float(terms.slope[0, 0]), 2)
        power = "" if exponent == 1 else f", to the power {exponent}"
        yield f"Values are taken relative to each locus's {model.offset}{power}."
    if model.covariates:
        yield f"Each sample's trend with {listing(model.covariates)} is allowed for."


def of_convergence(model: MBASICSettings, groups: Groups, converged: bool) -> Iterator[str]:
    limit = model.max_iterations
    if not converged:
        yield f"EM had not converged after {limit:,} iterations. Raise max_iterations."
    elif late := np.count_nonzero(~groups["search"]["converged"].values):
        yield (
            f"{late} of the models that were not chosen had not converged after {limit:,} "
            "iterations, so the choice may be wrong. Raise max_iterations."
        )


def of_range(model: MBASICSettings, clusters: int) -> Iterator[str]:
    at_end = clusters in (model.clusters[0], model.clusters[-1])
    if at_end and clusters > 1 and len(model.clusters) > 1:
        end, more = ("most", "more") if clusters == model.clusters[-1] else ("fewest", "fewer")
        yield (
            f"{model.criterion.upper()} chose {clusters} clusters, the {end} that were tried, so "
            f"{more} may be better. Widen the range of clusters."
        )


def empty_clusters(empty: int, clusters: int) -> str:
    return (
        f"No locus is assigned to {empty} of the {clusters} clusters. Ask for fewer, or give a "
        "range to choose from."
    )


def disagreeing(table: pd.DataFrame) -> pd.DataFrame:
    """The replicates that do little better than chance, or far worse than they claim."""
    excess = 1 - table["agreement"] - table["uncertain"]
    return table[(table["kappa"] < _LEAST_KAPPA) | (excess > _MOST_EXCESS)]
