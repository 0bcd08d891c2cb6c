"""Simulated data for MBASIC, with a known answer."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from omiczoo.core.simulation import Simulation
from omiczoo.execution.resources import check_memory, make_run
from omiczoo.inference.runtime import Run
from omiczoo.io.data import Matrix
from omiczoo.mbasic.checks import WITH_TOTALS
from omiczoo.mbasic.form import Scenario
from omiczoo.mbasic.model import MBASIC
from omiczoo.mbasic.settings import SCALABLE
from omiczoo.validation.arguments import share_under_one, whole_number
from omiczoo.validation.errors import InputError

_CHUNK = 20_000


def simulate(
    *,
    seed: int = 0,
    loci: int = 600,
    conditions: int = 16,
    replicates: Any = 2,
    clusters: int = 4,
    states: int = 2,
    family: str = "lognormal",
    singletons: float = 0.05,
    separation: float = 3.0,
    fidelity: float = 0.97,
    control: bool = False,
    tied: int = 0,
    missing: float = 0.0,
    cluster_by: str = "value",
    unchanged: float = 0.4,
    mean_count: float = 60,
) -> Simulation:
    """Draw loci from MBASIC. The conditions cross two cell types with several factors.

    The truth has each locus's `cluster`, and its state in each condition.

    Args:
        replicates: of each condition: one number, or several that the conditions cycle through.
        singletons: the share of loci that are in no cluster.
        separation: about how many standard deviations lie between one state and the next.
        fidelity: the probability that a locus is in its cluster's usual state.
        control: whether the lowest state follows a control.
        tied: how many clusters are alike in both cell types, which `tie="factor"` can find.
        missing: the share of values that are missing.
        cluster_by: "pattern" draws changes around each locus's baseline. `separation` is then four
            times a change's log, and `states` and `fidelity` play no part.
        unchanged, mean_count: for patterns, the share of the other loci that do not change, and
            the median baseline.
    """
    model = MBASIC(
        family=family,
        clusters=clusters,
        states=states,
        tie="factor" if tied else (),
        cluster_by=cluster_by,
    )
    shares = {
        "singletons": singletons,
        "fidelity": fidelity,
        "missing": missing,
        "unchanged": unchanged,
    }
    _check(model, {"loci": loci, "conditions": conditions, "clusters": clusters}, shares)
    if not isinstance(separation, numbers.Real) or not 0 < separation <= 10:
        raise InputError(f"separation must be above 0 and at most 10, not {separation!r}.")
    if whole_number("tied", tied, 0) > clusters:
        raise InputError(f"tied is {tied}, but there are only {clusters} clusters. Lower it.")
    if control and family not in SCALABLE:
        raise InputError(f"The family {family!r} takes no control. Leave control off.")
    cycle = [whole_number("replicates", count) for count in np.ravel(replicates).tolist() or [0]]
    condition = np.repeat(np.arange(conditions), np.resize(cycle, conditions))
    check_memory(40 * loci * len(condition), what="This simulation")

    run = make_run(seed=seed)
    generator = run.generator()
    kind = "totals" if family in WITH_TOTALS else "control" if control else None
    covariate = _covariate(generator, kind, len(condition), loci)
    plan = Scenario(
        loci,
        condition,
        singletons,
        separation,
        fidelity,
        tied,
        unchanged,
        mean_count,
        kind,
        covariate,
    )
    draw = model._form.drawer(model, plan, generator, run)
    values, true_states, cluster = _in_chunks(draw, condition, loci, run)
    if model._logged:
        np.maximum(np.round(values, out=values), 0, out=values)
    if missing:
        values[generator.random(values.shape) < missing] = np.nan

    sheet = _sheet(condition)
    ids = pd.Index([f"locus{index + 1:0{len(str(loci))}}" for index in range(loci)], name="id")
    matrices = {"values": values} | ({kind: covariate} if kind else {})
    frames = {k: pd.DataFrame(x.T, ids, list(sheet.index), copy=False) for k, x in matrices.items()}
    truth = pd.DataFrame(true_states.T + 1, ids, sheet["condition"].unique())
    truth.insert(0, "cluster", cluster)
    return Simulation(Matrix(samples=sheet, **frames), truth, model)  # type: ignore[arg-type]


def _in_chunks(
    draw: Callable[[slice], Any], condition: np.ndarray, loci: int, run: Run
) -> tuple[np.ndarray, ...]:
    """The values, states and clusters, in little more memory than they take."""
    drawn = (
        np.empty((len(condition), loci)),
        np.empty((condition.max() + 1, loci), np.int8),
        np.empty(loci, int),
    )
    with run.scope():
        for first in range(0, loci, _CHUNK):
            chunk = slice(first, min(first + _CHUNK, loci))
            for whole, part in zip(drawn, draw(chunk), strict=True):
                whole[..., chunk] = part
    return drawn


def _check(model: MBASIC, counts: dict[str, Any], shares: dict[str, Any]) -> None:
    if not isinstance(model.family, str):
        raise InputError("This simulates the built-in families. For your own, use fit.simulate().")
    for name, count in counts.items():
        whole_number(name, count)
    for name, share in shares.items():
        share_under_one(name, share)


def _covariate(generator: np.random.Generator, kind: str | None, samples: int, loci: int) -> Any:
    if kind == "control":
        return generator.poisson(generator.gamma(4, 2, loci), (samples, loci)).astype(float)
    return generator.poisson(15, (samples, loci)).astype(float) if kind else None


def _sheet(condition: np.ndarray) -> pd.DataFrame:
    width = len(str(condition.max() // 2 + 1))
    factor = pd.Series([f"TF{index // 2 + 1:0{width}}" for index in condition])
    cell = pd.Series(["AB"[index % 2] for index in condition])
    sheet = pd.DataFrame({"condition": factor + "_" + cell, "factor": factor, "cell": cell})
    replicate = sheet.groupby("condition").cumcount() + 1
    return sheet.set_axis(pd.Index(sheet["condition"] + replicate.astype(str), name="sample"))
