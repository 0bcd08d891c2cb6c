"""The settings of MBASIC."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from omiczoo.core.settings import Settings
from omiczoo.inference.mbasic import procedure
from omiczoo.mbasic.family import Family
from omiczoo.models.mbasic.density import Spec
from omiczoo.models.mbasic.emission import FAMILIES, Emission
from omiczoo.validation.arguments import whole_number
from omiczoo.validation.errors import InputError

_MOST_COMPONENTS = 50


@dataclass(frozen=True, kw_only=True)
class MBASICSettings(Settings):
    """The fields that `MBASIC` documents."""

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

    def _to_json(self) -> dict[str, Any]:
        settings = super()._to_json()
        if isinstance(self.family, Family):
            settings["family"] = {
                "name": self.family.name,
                "parameters": {**self.family.parameters},
            }
        return settings
