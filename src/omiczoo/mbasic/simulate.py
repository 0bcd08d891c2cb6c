"""Simulated data for MBASIC, with a known answer."""

import numbers
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from omiczoo.core.simulation import Simulation
from omiczoo.execution.resources import check_memory, make_run
from omiczoo.inference.mbasic.layout import cast
from omiczoo.inference.runtime import Run
from omiczoo.io.data import Matrix
from omiczoo.mbasic.checks import WITH_TOTALS
from omiczoo.mbasic.model import MBASIC
from omiczoo.mbasic.settings import SCALABLE
from omiczoo.models.mbasic.density import Parameters, Spec, typical_control
from omiczoo.models.mbasic.emission import Design
from omiczoo.models.mbasic.mixture import singleton_nodes
from omiczoo.models.mbasic.pattern import SCALES, Mixture
from omiczoo.models.mbasic.simulate import simulate as draw_units
from omiczoo.models.mbasic.simulate import simulate_patterns
from omiczoo.validation.arguments import positive_number, share_under_one, whole_number
from omiczoo.validation.errors import InputError

_CHUNK = 20_000
_DISPERSION = 0.04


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
    if model._by_pattern:
        mixture = _mixture(generator, clusters, conditions, separation / 4, unchanged, singletons)
        baseline = generator.normal(np.log(positive_number("mean_count", mean_count)), 1, loci)
        draw = _pattern_drawer(model, mixture, baseline, condition, covariate, run)
    else:
        spec = model._spec(kind)
        typical = typical_control(spec.emission, covariate) if control else None
        theta = _distributions(generator, family, len(condition), states, separation)
        central = np.prod(singleton_nodes(states), axis=1) ** 4
        parameters = Parameters(
            spec.emission.family.unconstrain(theta).reshape(len(theta), len(condition), states),
            np.ones((len(condition), states)),
            _profiles(generator, clusters, conditions, states, fidelity, tied),
            np.r_[
                np.full(clusters, (1 - singletons) / clusters), singletons * central / central.sum()
            ],
        )
        draw = partial(_draw_values, spec, parameters, Design(condition, typical), covariate, run)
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


def _draw_values(
    spec: Spec, parameters: Parameters, design: Design, covariate: Any, run: Run, chunk: slice
) -> Any:
    known = cast((parameters, design, None if covariate is None else covariate[:, chunk]), run)
    return draw_units(spec, chunk.stop - chunk.start, run.key(chunk.start), *known)


def _pattern_drawer(
    model: MBASIC,
    mixture: Mixture,
    baseline: np.ndarray,
    condition: np.ndarray,
    control: Any,
    run: Run,
) -> Callable[[slice], Any]:
    """Samples differ in depth, and a control multiplies the signal as copy number would."""
    depth = run.generator(1).lognormal(0, 0.2, (len(condition), 1))

    def draw(chunk: slice) -> Any:
        scaling = depth if control is None else depth * (1 + control[:, chunk]) / 9
        known = cast((mixture, baseline[chunk], condition, scaling, (1.0, _DISPERSION)), run)
        drawn = simulate_patterns(model._logged, run.key(chunk.start), *known)
        values, change, group = map(np.asarray, drawn)
        states = np.digitize(change, np.log(model.fold_change) * np.array([-1, 1]))
        return values, states, (group + 1) % len(mixture.weights)

    return draw


def _mixture(
    generator: np.random.Generator,
    clusters: int,
    conditions: int,
    size: float,
    unchanged: float,
    singletons: float,
) -> Mixture:
    """Each cluster is a step up or down in some conditions: the best separated of several draws."""
    steps = generator.choice([-1, 0, 1], (50, clusters + 1, conditions), p=[0.3, 0.4, 0.3])
    steps[:, -1] = 0
    centred = steps - steps.mean(axis=-1, keepdims=True)
    apart = ((centred[:, None] - centred[:, :, None]) ** 2).sum(axis=-1) + 1e9 * np.eye(
        clusters + 1
    )
    centres = np.vstack([size * centred[apart.min(axis=(1, 2)).argmax()], np.zeros(conditions)])
    others = np.r_[np.full(clusters, (1 - unchanged) / clusters), unchanged]
    return Mixture(
        centres, np.r_[(1 - singletons) * others, singletons], np.eye(len(SCALES))[[2, 0, 6]]
    )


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


def _distributions(
    generator: np.random.Generator, family: str, samples: int, states: int, separation: float
) -> list[np.ndarray]:
    """Each sample's parameters, which differ a little from the next sample's."""
    steps = separation * np.arange(states) + generator.normal(0, 0.2, (samples, 1))
    jitter = generator.lognormal(0, 0.1, (samples, states))
    probability = 1 / (1 + np.exp(0.6 * (separation * (states - 1) / 2 - steps)))
    return {
        "lognormal": [2 + 0.45 * steps, 0.45 * jitter],
        "student-t": [2 + 0.45 * steps, 0.35 * jitter, 5 * jitter],
        "negbin": [4 * np.exp(0.55 * steps), 6 * jitter],
        "binomial": [probability],
        "beta-binomial": [probability, 20 * jitter],
        "observed": [],
    }[family]


def _profiles(
    generator: np.random.Generator,
    clusters: int,
    conditions: int,
    states: int,
    fidelity: float,
    tied: int,
) -> np.ndarray:
    """Random patterns of usual states: the best separated of several draws."""
    patterns = generator.integers(states, size=(20, clusters, conditions))
    patterns[:, :tied] = patterns[:, :tied, np.arange(conditions) // 2 * 2]
    closest = [
        np.sort((p[:, None] != p).sum(axis=-1), axis=None)[clusters:][:1].sum() for p in patterns
    ]
    usual = patterns[np.argmax(closest), ..., None] == np.arange(states)
    return np.where(usual, fidelity, (1 - fidelity) / (states - 1))


def _sheet(condition: np.ndarray) -> pd.DataFrame:
    width = len(str(condition.max() // 2 + 1))
    factor = pd.Series([f"TF{index // 2 + 1:0{width}}" for index in condition])
    cell = pd.Series(["AB"[index % 2] for index in condition])
    sheet = pd.DataFrame({"condition": factor + "_" + cell, "factor": factor, "cell": cell})
    replicate = sheet.groupby("condition").cumcount() + 1
    return sheet.set_axis(pd.Index(sheet["condition"] + replicate.astype(str), name="sample"))
