"""The settings of MBASIC."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from omiczoo.core.model import Model
from omiczoo.inference.mbasic import procedure
from omiczoo.inference.mbasic.baselines import TREE_UNITS
from omiczoo.inference.mbasic.layout import Observations, is_tabulated
from omiczoo.inference.mbasic.search import Options
from omiczoo.inference.runtime import Run
from omiczoo.mbasic.checks import require_possible
from omiczoo.mbasic.doubts import doubts
from omiczoo.mbasic.family import Family
from omiczoo.mbasic.fit import MBASICFit
from omiczoo.mbasic.groups import lay_out
from omiczoo.mbasic.prepare import Prepared, prepare
from omiczoo.models.mbasic.emission import FAMILIES, Emission
from omiczoo.models.mbasic.spec import Spec
from omiczoo.validation.arguments import whole_number
from omiczoo.validation.errors import InputError

_MOST_COMPONENTS = 50


class _Task(NamedTuple):
    """The parts of `Prepared` that every process needs."""

    observations: Observations
    ties: np.ndarray
    covariate: str | None
    measured: int


@dataclass(frozen=True, kw_only=True)
class MBASIC(Model[Prepared, MBASICFit]):
    """Infer each locus's state in each condition, and cluster the loci by those states.

    Args:
        family: "lognormal", "negbin", "binomial", "observed", "student-t", "beta-binomial", or
            your own `Family`.
        clusters: one number, or several to choose among.
        states: how many states a locus can be in.
        condition: the sample sheet's column or columns that replicates agree in.
        singletons: how loci outside every cluster are modelled: "integrated", "free" or "none".
        tie: columns of the sheet. A cluster may be constant wherever one of them is.
        criterion: "bic" or "aic".
        components: the number of mixture components in each state above the lowest, or one
            number for every state.
        min_count: the least count of any state above the lowest. For "negbin" only.
        method: "joint", or a two-stage baseline: "pe-mc", "se-mc" or "se-hc".
        similar_to: ids of loci, against which the result's `similar.tsv` ranks all others.
        starts: how many k-means starts come before the split and merge moves.
        tolerance: EM stops once a step gains less log-likelihood than this for each locus.
        max_iterations: the limit for each model's last run of EM.
    """

    name: ClassVar[str] = "mbasic"
    fit_class = MBASICFit
    _splits_rows: ClassVar[bool] = True

    family: str | Family = "lognormal"
    clusters: Any = tuple(range(2, 11))
    states: int = 2
    condition: Any = ("condition",)
    singletons: str = "integrated"
    tie: Any = ()
    criterion: str = "bic"
    components: Any = 1
    min_count: int = 0
    method: str = "joint"
    similar_to: Any = ()
    starts: int = 4
    tolerance: float = 1e-6
    max_iterations: int = 3000

    def __post_init__(self) -> None:
        if isinstance(self.family, dict) and set(self.family) == {"name", "parameters"}:
            self._set("family", Family(**self.family, distribution=None, start=None))
        if not isinstance(self.family, Family):
            self._check_choice("family", FAMILIES)
        self._check_choice("singletons", ("integrated", "free", "none"))
        self._check_choice("criterion", ("bic", "aic"))
        self._check_choice("method", procedure.METHODS)
        self._check_sizes("clusters")
        for setting, least in {
            "states": 2,
            "min_count": 0,
            "starts": 1,
            "max_iterations": 1,
        }.items():
            self._check_whole(setting, least)
        self._check_positive("tolerance")
        for setting in ("condition", "tie", "similar_to"):
            self._check_names(setting)
        self._set("condition", self.condition or ("condition",))
        self._set("tie", tuple(dict.fromkeys(self.tie)))
        self._check_components()
        if self.min_count and self.family != "negbin":
            raise InputError("min_count applies to the family 'negbin' only. Use it, or give none.")
        if self.method == "se-hc":
            self._set("singletons", "none")
            if self.tie:
                raise InputError("A tree's clusters cannot be tied. Drop tie, or use 'se-mc'.")

    def _check_components(self) -> None:
        given = self.components
        counts = tuple(given) if isinstance(given, Iterable) else (given,)
        counts = tuple(whole_number("components", count) for count in counts)
        if len(counts) not in (1, self.states):
            raise InputError(
                f"components lists {len(counts)} numbers for {self.states} states. Give one for "
                "each state, or a single number for all states above the lowest."
            )
        self._set("components", counts if len(counts) > 1 else counts[0])
        if self.states > _MOST_COMPONENTS or sum(self._components) > _MOST_COMPONENTS:
            raise InputError(
                f"The states may have {_MOST_COMPONENTS} components in all. Use fewer."
            )
        if self.family == "observed" and max(counts) > 1:
            raise InputError("Observed states have no components. Leave components at 1.")

    @property
    def _components(self) -> tuple[int, ...]:
        several = isinstance(self.components, tuple)
        return self.components if several else (1, *[self.components] * (self.states - 1))

    @property
    def _family_name(self) -> str:
        return self.family if isinstance(self.family, str) else self.family.name

    def _spec(self, covariate: Any) -> Spec:
        given = self.family
        family = FAMILIES[given] if isinstance(given, str) else given._for_kernels(covariate)
        emission = Emission(family, self._components, covariate, self.min_count)
        return Spec(emission, self.singletons)  # type: ignore[arg-type]

    def prepare(self, data: Any, samples: Any) -> Prepared:
        return prepare(self, data, samples)

    def memory(self, prepared: Prepared) -> int:
        cells, emission = prepared.observations.cells, self._spec(prepared.covariate).emission
        (samples, loci), clusters = cells.value.shape, max(self.clusters)
        conditions = len(prepared.conditions)
        each = 28 * samples * (1 + (cells.covariate is not None)) + 32 * clusters
        each += 8 * conditions * (self.states + 1)
        if self.singletons == "free":
            each += 8 * self.states * (2 * len(self.clusters) + 2 * clusters * len(self.tie) + 20)
        fixed = 16 * clusters**2 * conditions * self.states + 5 * 10**8
        if is_tabulated(emission):
            fixed += 200 * samples * sum(emission.components) * len(np.unique(cells.value[0]))
        if self.method == "se-hc":
            fixed += 8 * min(loci, TREE_UNITS) ** 2
        return loci * each + fixed

    def _search(self, prepared: Any, run: Run) -> Any:
        observations, ties, covariate, measured = run.from_first(
            _Task, lambda: _Task(*(getattr(prepared, name) for name in _Task._fields))
        )
        spec = self._spec(None if covariate is None else str(covariate))
        penalty = np.log(measured) / 2 if self.criterion == "bic" else 1.0
        limits = self.starts, self.tolerance, self.max_iterations
        options = Options(self.clusters, ties, penalty, *limits)
        return procedure.fit(spec, self.method, observations, options, run)

    def estimate(self, prepared: Prepared, run: Run) -> MBASICFit:
        outcome = self._search(prepared, run)
        require_possible(self, outcome.units.log_likelihood, prepared.ids)
        groups, metrics = lay_out(self, prepared, outcome)
        converged, warnings = doubts(self, prepared, outcome)
        return MBASICFit.from_run(
            self, run, groups, converged=converged, warnings=warnings, metrics=metrics
        )

    def _to_json(self) -> dict[str, Any]:
        settings = super()._to_json()
        if isinstance(self.family, Family):
            settings["family"] = {
                "name": self.family.name,
                "parameters": {**self.family.parameters},
            }
        return settings
