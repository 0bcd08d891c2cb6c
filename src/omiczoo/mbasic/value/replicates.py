"""How well the replicates of a fit by value agree."""

import numpy as np
import pandas as pd
from scipy.special import softmax

from omiczoo.inference.mbasic.value.e_step import log_states_by_sample
from omiczoo.inference.mbasic.value.procedure import Outcome
from omiczoo.inference.runtime import Run
from omiczoo.mbasic.prepare import Prepared
from omiczoo.mbasic.replicates import COMPARED_LOCI, agreement_of, as_table, replicated
from omiczoo.mbasic.settings import MBASICSettings
from omiczoo.results.labelled import evenly


def of_values(
    model: MBASICSettings, prepared: Prepared, outcome: Outcome, run: Run
) -> pd.DataFrame:
    """Call each sample by itself, at its condition's prevalence, and compare it with the next."""
    pairs = [
        (condition, members[at], members[(at + 1) % len(members)])
        for condition, members in replicated(prepared)
        for at in range(len(members) if len(members) > 2 else 1)
    ]
    if not pairs or model.family == "observed":
        return as_table([])
    chosen = evenly(prepared.observations.units, COMPARED_LOCI)
    cells, design = prepared.observations.subset(chosen)
    arguments = run.cast((outcome.parameters._replace(own=None), design, cells))
    alone = log_states_by_sample(model._spec(prepared.covariate).emission, *arguments)
    prevalence = outcome.units.states[..., chosen].mean(axis=-1, keepdims=True, dtype=float)
    states = softmax(np.asarray(alone) + np.log(prevalence + 1e-12)[design.condition], axis=1)
    return as_table(
        [agreement_of(prepared, k, [a], [b], states[a], states[b]) for k, a, b in pairs]
    )
