"""The parts of the two-stage baselines: states without clusters, and hierarchical clustering."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from omiczoo.inference import dendrogram
from omiczoo.inference.mbasic.observations import Observations
from omiczoo.inference.mbasic.squarem import PASSES
from omiczoo.inference.mbasic.value import moves
from omiczoo.inference.mbasic.value.e_step import describe
from omiczoo.inference.mbasic.value.kernel import Kernel
from omiczoo.inference.mbasic.value.layout import Data, place
from omiczoo.inference.mbasic.value.local_search import Solution, describe_units, iterate
from omiczoo.inference.mbasic.value.selection import Candidate, Options, candidate, place_for_em
from omiczoo.inference.mbasic.value.starts import EmissionStart
from omiczoo.inference.runtime import Run
from omiczoo.models.mbasic.cells import Cells, Design
from omiczoo.models.mbasic.emission import Emission
from omiczoo.models.mbasic.families import Observed
from omiczoo.models.mbasic.value.density import Parameters, Spec
from omiczoo.models.mbasic.value.mixture import FLOOR

TREE_UNITS = 10_000  # a tree needs every pairwise distance


def of_states(spec: Spec) -> Spec:
    """The same clustering model, for states that are taken as observed."""
    return replace(spec, emission=Emission(Observed(), (1,) * spec.emission.states))


def first_stage(
    emission: Emission, observations: Observations, start: EmissionStart, options: Options, run: Run
) -> Candidate:
    """Fit each condition's mixture of states on its own, which is MBASIC with one cluster."""
    kernel = Kernel(Spec(emission, "none"))

    def converge() -> Solution:
        data = place_for_em(kernel, observations, start, 1, run)
        even = np.full((1, observations.conditions, emission.states), 1 / emission.states)
        state = moves.arrange(start.parameters, even, np.ones(1), np.zeros(0), 1)
        steps = -(-options.max_iterations // PASSES)
        return iterate(kernel, data, run, [state], options.tolerance, steps)

    return candidate(kernel, run.remember("first-stage", Solution, converge), observations.units)


def call_states(
    emission: Emission, first: Parameters, observations: Observations, run: Run
) -> tuple[Observations, Float[np.ndarray, "conditions units"]]:
    """Each unit's most probable states under the `first` stage, and its normalised signal."""
    data = place(emission, observations, 1, run)
    units = describe(Spec(emission, "none"), data, run.cast(first))
    states, signal = (data.rows.join_at_first(part, run) for part in (units.states, units.signal))

    def call() -> Observations:
        calls = np.where(np.isnan(signal), np.float32(np.nan), np.float32(states.argmax(1)))
        return Observations(Cells(calls), Design(np.arange(len(calls))))

    return run.from_first(Observations, call), signal


def cut_tree(
    kernel: Kernel,
    calls: Observations,
    data: Data,
    start: EmissionStart,
    sizes: Sequence[int],
    run: Run,
) -> tuple[list[Candidate], list[Int[np.ndarray, " units"]]]:
    """Cut Ward's tree at each size, and score each cut as a mixture of its clusters' frequencies.

    Units that a large set leaves out of the tree join the nearest cluster.
    """
    states, units = kernel.spec.emission.states, calls.units
    chosen = np.sort(run.generator(4).permutation(units)[: max(TREE_UNITS, *sizes)])
    seen = _indicators(calls.subset(chosen), states)
    overall = _frequencies(seen, np.zeros(len(chosen), int), 1)
    points = np.where(seen.any(axis=-1, keepdims=True), seen, overall).reshape(len(chosen), -1)
    tried, labels = [], []
    for size, cut in zip(sizes, _ward(points, sizes), strict=True):
        profiles = _frequencies(seen, cut, size)
        label = nearest(profiles, calls)
        label[chosen] = cut
        weights = np.bincount(label, minlength=size) / units
        state = run.cast(
            moves.arrange(start.parameters, profiles, weights, np.zeros(0), max(sizes))
        )
        total = describe_units(kernel, data, state.parameters).log_likelihood.sum(dtype=float)
        tried.append(candidate(kernel, Solution(state, total, 0, True, np.array([total])), units))
        labels.append(label)
    return tried, labels


def nearest(profiles: np.ndarray, calls: Observations) -> Int[np.ndarray, " units"]:
    seen = _indicators(calls, profiles.shape[-1])
    lengths = seen.any(axis=-1) @ (profiles**2).sum(axis=-1).T
    return (lengths - 2 * np.tensordot(seen, profiles, ((1, 2), (1, 2)))).argmin(axis=1)


def certain(
    labels: Int[np.ndarray, " units"], clusters: int
) -> Float[np.ndarray, "clusters+1 units"]:
    """Hard labels as log-probabilities of membership."""
    return np.where(labels == np.arange(clusters + 1)[:, None], 0.0, -np.inf)


def _ward(points: np.ndarray, sizes: Sequence[int]) -> list[Int[np.ndarray, " units"]]:
    from scipy.cluster.hierarchy import linkage

    if len(points) == 1:
        return [np.zeros(1, int)]
    tree = linkage(points, "ward")
    return [dendrogram.cut(tree, size) for size in sizes]


def _indicators(calls: Observations, states: int) -> np.ndarray:
    return calls.cells.value.T[..., None] == np.arange(states)


def _frequencies(seen: np.ndarray, labels: np.ndarray, clusters: int) -> np.ndarray:
    counts = np.stack([seen[labels == cluster].sum(axis=0) for cluster in range(clusters)]) + 1e-12
    shares = np.maximum(counts / counts.sum(axis=-1, keepdims=True), FLOOR)
    return shares / shares.sum(axis=-1, keepdims=True)
