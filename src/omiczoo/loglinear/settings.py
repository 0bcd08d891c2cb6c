"""The settings of a sparse log-linear model."""

import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from omiczoo.core.settings import Settings
from omiczoo.io.checks import notify
from omiczoo.loglinear.factors import Factors
from omiczoo.loglinear.zeros import as_zeros
from omiczoo.models.loglinear.slab import Selection
from omiczoo.validation.errors import InputError

PENALISED = ("level-l1", "l1", "relaxed", "relaxed-hierarchical", "l2")
WIDE_METHODS = ("level-l1", "ssvs")
SAMPLER_SETTINGS = ("chains", "warmup", "draws")
SELECTIONS: dict[str, Selection] = {
    "bayes": "none",
    "ssvs": "independent",
    "hierarchical": "hierarchical",
}


@dataclass(frozen=True, kw_only=True)
class LogLinearSettings(Settings):
    """The fields of `LogLinear`, which documents them, and their checks."""

    name: ClassVar[str] = "loglinear"

    method: str = "level-l1"
    max_order: int | None = None
    penalty: Any = None
    folds: int = 10
    slab_variance: float | None = None
    by: str | None = None
    structural_zeros: Any = ()
    chains: int = 4
    warmup: int = 200
    draws: int = 1200
    fdr: float = 0.05
    wide: bool | None = None
    burden: bool | None = None

    def __post_init__(self) -> None:
        self._check_choice("method", [*PENALISED, *SELECTIONS])
        for setting, least in (("folds", 2), ("chains", 1), ("warmup", 0), ("draws", 2)):
            self._check_whole(setting, least)
        if self.max_order is not None:
            self._check_whole("max_order")
        if self.slab_variance is not None:
            self._check_positive("slab_variance")
        if self.penalty is not None:
            self._set("penalty", _penalties(self.penalty))
        if self.by is not None:
            self._set("by", str(self.by))
        self._set("structural_zeros", as_zeros(self.structural_zeros))
        self._check_positive("fdr")
        if self.fdr >= 1:
            raise InputError(f"fdr is a share, such as 0.05, and not {self.fdr:g}.")
        for setting in ("wide", "burden"):
            if (value := getattr(self, setting)) not in (True, False, None):
                raise InputError(f"{setting} must be True, False or None, not {value!r}.")
            self._set(setting, None if value is None else bool(value))
        if self.wide and self.method not in WIDE_METHODS:
            raise InputError(
                f"The method {self.method!r} needs the full table. Use 'level-l1' or 'ssvs'."
            )
        if self._samples and self.penalty is not None:
            raise InputError(
                f"The method {self.method!r} has no penalty (--lambda). Set slab_variance instead."
            )
        if not self._samples and self.slab_variance is not None:
            raise InputError(
                f"The method {self.method!r} has no slab_variance. Set its penalty (--lambda), or "
                "choose the method 'bayes', 'ssvs' or 'hierarchical'."
            )

    @property
    def _samples(self) -> bool:
        return self.method in SELECTIONS

    @property
    def _given(self) -> tuple[float, ...]:
        return () if self.penalty is None else tuple(np.atleast_1d(self.penalty).tolist())

    @property
    def _cross_validates(self) -> bool:
        return not (self._samples or (self.method in ("l1", "l2") and len(self._given) == 1))

    def _note_unused(self, settings: Iterable[str]) -> None:
        for setting in settings:
            if getattr(self, setting) != getattr(LogLinearSettings, setting):
                notify(f"The method {self.method!r} does not use {setting}. Leave it out.")

    def _order(self, factors: Factors) -> int:
        return min(self.max_order or len(factors.levels), len(factors.levels))


def _penalties(value: Any) -> float | tuple[float, ...]:
    values = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not values or not all(isinstance(v, numbers.Real) and 0 < float(v) < np.inf for v in values):
        raise InputError(f"penalty (--lambda) must be one or more positive numbers, not {value!r}.")
    distinct = tuple(sorted(set(map(float, values)), reverse=True))
    return distinct if len(distinct) > 1 else distinct[0]
