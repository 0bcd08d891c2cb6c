"""Whether each cluster comes back in replicates that did not choose its genes."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from omiczoo.inference.mixl.problem import Candidate, Problem
from omiczoo.inference.mixl.scoring import score_genes
from omiczoo.inference.trees import take
from omiczoo.mixl.conditions import without_blocks
from omiczoo.mixl.form import Form, Values
from omiczoo.mixl.preparation import Prepared

# Clusters that one sample made score about 0, and the weakest of real time courses about 0.3.
REPLICATES = 0.2


class Halves(NamedTuple):
    """The fitted genes, averaged over the odd and over the even replicates."""

    odd: Values
    even: Values


def halve(prepared: Prepared, form: Form) -> Halves | None:
    """None unless most conditions have replicates. A half with no value takes the other's."""
    sheet = prepared.sheet.sort_index().sort_values("block", kind="stable")
    conditions = sheet.groupby("condition")
    if (conditions.size() > 1).mean() <= 0.5:
        return None
    samples = without_blocks(prepared.samples[prepared.fitted], sheet).T
    whole = prepared.values[prepared.fitted]

    def average(chosen: pd.Series) -> Values:
        half = samples[chosen].groupby(sheet["condition"]).mean().T.reindex(columns=whole.columns)
        values = np.where(half.isna(), whole, half)
        return np.where(form.has_likelihood(values)[:, None], values, whole)

    odd = conditions.cumcount() % 2 == 0
    return Halves(average(odd), average(~odd))


def replication(halves: Halves, problem: Problem, fit: Candidate) -> Float[np.ndarray, " leaves"]:
    """For each leaf, the correlation between the genes' probabilities in the two halves."""
    if fit.size == 1:
        return np.ones(1)
    form, mixture = problem.form, problem.mixture(fit)
    # A half is noisier than the whole, by the variance of half their difference.
    noise = np.nan_to_num(form.profiles(halves.odd) - form.profiles(halves.even)) / 2
    wider = mixture._replace(covariances=mixture.covariances + noise.T @ noise / len(noise))
    run, room = problem.run.alone, problem.most_leaves
    odd, even = (
        next(score_genes(take(wider, None), form, problem.variant, half, run, room))[1][:, 1:]
        for half in halves
    )
    odd, even = odd - odd.mean(axis=0), even - even.mean(axis=0)
    return np.sum(odd * even, axis=0) / np.sqrt(
        np.sum(odd**2, axis=0) * np.sum(even**2, axis=0) + 1e-300
    )
