"""The settings of MBASIC."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from omiczoo.core.settings import Settings
from omiczoo.inference.mbasic.value import procedure
from omiczoo.mbasic.family import Family
from omiczoo.models.mbasic.emission import FAMILIES, Emission
from omiczoo.models.mbasic.value.density import Spec
from omiczoo.preprocessing.depth import Normalisation
from omiczoo.validation.arguments import check_number, whole_number
from omiczoo.validation.errors import InputError, listing

WIDTH = "width"  # as an offset: a length column, or else the span of the coordinates
SCALABLE = ("lognormal", "negbin", "student-t")  # the families that take a control or an offset
_MOST_COMPONENTS = 50


@dataclass(frozen=True, kw_only=True)
class MBASICSettings(Normalisation, Settings):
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
    cluster_by: str = "value"
    fold_change: float = 1.5
    depth: str | None = None
    offset: Any = WIDTH
    covariates: Any = ()
    control_weight: float | None = None
    exclude: Any = None
    block: str | None = None
    formula: str | None = None
    term: str | None = None

    def __post_init__(self) -> None:
        self._check_normalisation()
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
        for setting in ("condition", "tie", "similar_to", "covariates"):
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
        self._check_adjustments()
        self._check_pattern()

    def _check_adjustments(self) -> None:
        self._set("offset", "none" if self.offset is None else str(self.offset))
        self._set("covariates", tuple(dict.fromkeys(self.covariates)))
        if self.family not in SCALABLE and (self.covariates or self.offset not in (WIDTH, "none")):
            raise InputError(
                f"Offsets and covariates apply to the families {listing(SCALABLE)}. Use one of "
                "them, or give none."
            )
        if self.control_weight is not None:
            check_number("control_weight", self.control_weight, 0, 1)
            self._set("control_weight", float(self.control_weight))
        if not isinstance(self.exclude, str | os.PathLike | None):
            raise InputError(f"exclude must be the path of a BED file, not {self.exclude!r}.")
        self._set("exclude", None if self.exclude is None else os.fspath(self.exclude))

    def _check_pattern(self) -> None:
        self._check_choice("cluster_by", ("value", "pattern"))
        self._check_positive("fold_change")
        if self.fold_change <= 1:
            raise InputError(f"fold_change must be above 1, such as 1.5, not {self.fold_change:g}.")
        if self.cluster_by == "value":
            if self.depth is not None or self.fold_change != MBASICSettings.fold_change:
                raise InputError(
                    "depth and fold_change need cluster_by='pattern'. Add it, or drop them."
                )
            if self._depths_chosen or self.block or self.formula or self.term:
                raise InputError(
                    "By value, each sample has its own distributions, so there is nothing to "
                    "normalise or adjust. Add cluster_by='pattern', or drop normalise, "
                    "size_factors, spike_ins, block, formula and term."
                )
            return
        if self.depth and self._depths_chosen:
            raise InputError(
                "depth, normalise, size_factors and spike_ins each set the depths. Give one."
            )
        if self.formula is not None and self.condition != MBASICSettings.condition:
            raise InputError("The formula's tested term sets the conditions. Leave condition out.")
        if self.family not in ("negbin", "lognormal"):
            raise InputError(
                f"Patterns need the family 'negbin' or 'lognormal', not {self._family_name!r}. Use "
                "one of them, or cluster by value."
            )
        unsuited = {
            "states": self.states > 3,
            "free singletons": self.singletons == "free",
            "tie": self.tie,
            "components": max(self._components) > 1,
            "min_count": self.min_count,
            "method": self.method != "joint",
            "control_weight": self.control_weight is not None,
        }
        if given := [name for name, value in unsuited.items() if value]:
            raise InputError(
                f"A fit by pattern has the states down, level and up, and takes no "
                f"{listing(given)}. Leave that out, or cluster by value."
            )
        self._set("states", 3)
        self._set("components", 1)

    @property
    def _logged(self) -> bool:
        return self._spec(None).emission.family.logged

    @property
    def _takes_offset(self) -> bool:
        """A pattern's baseline absorbs any offset."""
        return self.offset != "none" and self.family in SCALABLE and self.cluster_by == "value"

    @property
    def _annotation(self) -> tuple[str, ...]:
        """The columns of a file that are named here, and so are not samples."""
        return tuple(
            name for name in (self.offset, *self.covariates) if name not in (WIDTH, "none")
        )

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
