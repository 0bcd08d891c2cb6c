"""One data set made ready for the kernel, and the way from a list of starts to scored models."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from omiczoo.inference.em import Solutions, run_em
from omiczoo.inference.mixl.form import Form, Units
from omiczoo.inference.mixl.kernel import Data, ProfileEM
from omiczoo.inference.mixl.layout import place
from omiczoo.inference.mixl.standardise import Standardised, standardise
from omiczoo.inference.mixl.state import State, capacity, pack, pad, unpack
from omiczoo.inference.runtime import Run
from omiczoo.inference.trees import stack, take
from omiczoo.models.mixl.gaussians import Gaussians, from_gaussians, to_gaussians
from omiczoo.models.mixl.structure import COVARIANCES, Design, Structure, count_parameters
from omiczoo.models.mixl.variant import Variant

_FEW_GENES = 2000  # up to here, a run is so short that the cost of a call matters
_LITTLE_WORK = 10**6  # genes × conditions², up to which spare leaves cost less than a compilation
_LANES = 10  # a round of proposals in one call


class Candidate(NamedTuple):
    """A fitted model. Its log-likelihood is −∞ if it collapsed."""

    state: State
    log_likelihood: Any
    parameters: Any  # how many are free
    bic: Any
    iterations: Any  # of its last run
    converged: Any
    starts: Any  # how many runs it is the best of
    collapsed: Any  # how many of those collapsed

    @property
    def failed(self) -> bool:
        return bool(np.isneginf(self.log_likelihood))

    @property
    def size(self) -> int:
        return self.state.structure.leaves

    @property
    def gaussians(self) -> Gaussians:
        return to_gaussians(self.state.parameters)


class Packed(NamedTuple):
    """Candidates of any sizes, as arrays that a checkpoint can hold."""

    tables: Float[np.ndarray, "leaves width"]  # their states, one under the other
    sizes: Any
    scores: Candidate  # stacked, without states


def best_of(fits: Iterable[Candidate]) -> Candidate:
    return min(fits, key=lambda fit: fit.bic)


@dataclass(frozen=True)
class Problem:
    """The data on the devices, and the fields of `Standardised`."""

    data: Data
    run: Run
    most_leaves: int
    form: Form
    background: bool
    design: Design
    units: Units
    genes: int
    sample: Float[np.ndarray, "sample conditions"]
    average: Float[np.ndarray, " conditions"]
    covariance: Float[np.ndarray, "conditions conditions"]
    constant: Bool[np.ndarray, " conditions"]
    determined: Bool[np.ndarray, " conditions"]
    log_jacobian: float

    @property
    def variant(self) -> Variant:
        spread = np.sqrt(np.diag(self.covariance)) * self.units.scale
        return self.form.variant(self.background, self.determined, self.average, spread)

    def count_parameters(self, structure: Structure) -> int:
        free = count_parameters(structure, self.design) + self.background  # which has a weight
        return free - self.form.constraints(structure)

    def mixture(self, fit: Candidate) -> Gaussians:
        """In the model's units."""
        return self.units.restore(self.form.identified(fit.state))

    def start(self, gaussians: Gaussians, form: str) -> State:
        """A start with no shared node and no zeros."""
        if self.background:
            total = gaussians.weights.sum()
            weights = gaussians.weights * min(total, 1 - self.form.tuning.first_background) / total
            gaussians = gaussians._replace(weights=weights)
        parameters, level = from_gaussians(gaussians), self.design.level
        leaves, levels = len(parameters.weights), self.design.levels
        structure = Structure(
            np.tile(np.arange(leaves), (levels, 1)),
            np.tile(self.design.usable, (leaves, 1)),
            np.array(COVARIANCES.index(form)),
            self.form.pinned(form, self.constant, self.determined),
        )
        scales = np.ones((levels, leaves))
        if form == "scaled":
            member = level == np.arange(levels)[:, None]
            logs = member @ np.log(parameters.variances.T) / member.sum(axis=1, keepdims=True)
            scales = np.exp(logs - logs.mean(axis=1, keepdims=True))
        return State(parameters, structure, scales, np.zeros(leaves), parameters.means)

    def solve(self, starts: Sequence[State], tolerance: float, iterations: int) -> list[Candidate]:
        """Run EM from starts of one size, until the log-likelihood per gene settles. Best first."""
        return self.solve_together([starts], tolerance, iterations)[0]

    def solve_together(
        self, jobs: list[Sequence[State]], tolerance: float, iterations: int
    ) -> list[list[Candidate]]:
        """`solve` for several lists of starts, whose sizes and covariance forms may differ."""
        starts, plan = [start for job in jobs for start in job], self.run.plan
        leaves = max(start.structure.leaves for start in starts)
        one_size = plan.batched or self.genes * len(self.design.level) ** 2 <= _LITTLE_WORK
        rows = capacity(self.most_leaves if one_size else leaves, self.most_leaves)
        lane_bytes = 8 * rows * (8 * self.genes + 4 * len(self.design.level) ** 3)
        ends = run_em(
            ProfileEM(tuple(self.design.level.tolist()), self.form.tuning),
            self.data,
            np.array([pad(start, rows) for start in starts], self.run.dtype),
            self.run,
            tolerance=tolerance * self.genes,
            max_iterations=iterations,
            lanes=plan.batch(
                _LANES if self.genes <= _FEW_GENES else 1, _LANES * rows // 2, lane_bytes
            ),
            chunk=128,
        )
        bounds = pairwise(accumulate(map(len, jobs), initial=0))
        return [
            self._rank(take(ends, slice(low, high)), starts[low].structure.leaves)
            for low, high in bounds
        ]

    def pack(self, fits: list[Candidate]) -> Packed:
        scores = stack([fit._replace(state=None) for fit in fits])  # type: ignore[arg-type]
        tables = np.vstack([pack(fit.state) for fit in fits])
        return Packed(tables, np.array([fit.size for fit in fits]), scores)

    def unpack(self, packed: Packed) -> list[Candidate]:
        shape = len(self.design.level), self.design.levels
        return [
            take(packed.scores, index)._replace(state=unpack(table, *shape))
            for index, table in enumerate(np.split(packed.tables, np.cumsum(packed.sizes)[:-1]))
        ]

    def _rank(self, ends: Solutions, leaves: int) -> list[Candidate]:
        candidates, shape = [], (len(self.design.level), self.design.levels)
        tally = len(ends.objective), ends.failed.sum()
        for index, log_likelihood in enumerate(ends.objective + self.log_jacobian):
            state = unpack(ends.parameters[index, :leaves].astype(float), *shape)
            count = self.count_parameters(state.structure)
            bic = count * np.log(self.genes) - 2 * log_likelihood
            outcome = ends.iterations[index], ends.converged[index], *tally
            candidates.append(Candidate(state, log_likelihood, count, bic, *outcome))
        return sorted(candidates, key=lambda candidate: candidate.bic)


def make_problem(
    values: Any,
    design: Any,
    run: Run,
    most_leaves: int,
    form: Form,
    *,
    background: bool = False,
) -> Problem:
    """`values` is genes × conditions. It and `design` are None in a process that does not lead."""
    made: Any = standardise(values, design, form, background) if run.leads else (None, {})
    overall = run.from_first(Standardised, lambda: made[0])
    arrays = overall.design.matrix, overall.units.centre / overall.units.scale, overall.covariance
    data = Data(place(made[1], form, run), *(jax.device_put(x.astype(run.dtype)) for x in arrays))
    return Problem(data, run, most_leaves, form, background, *overall)
