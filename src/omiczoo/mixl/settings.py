"""The settings of MIX_L, and their checks. The class `MixL` documents them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from omiczoo.core.settings import Settings
from omiczoo.mixl.designs import DESIGNS, OwnDesign, freeze_design
from omiczoo.models.mixl.structure import COVARIANCES
from omiczoo.validation.errors import InputError


@dataclass(frozen=True, kw_only=True)
class MixLSettings(Settings):
    name: ClassVar[str] = "mixl"

    level: str | None = None
    time: str | None = None
    clusters: int | Iterable[int] = range(3, 16)
    design: Any = "I"
    covariance: str = "auto"
    sparse: bool | None = None
    starts: int = 10
    groupings: int = 10
    tolerance: float = 1e-9
    max_iterations: int = 5000

    def __post_init__(self) -> None:
        for setting in ("level", "time"):
            value = getattr(self, setting)
            if value is not None and not (isinstance(value, str) and value):
                raise InputError(f"{setting} must name one column of the sheet, not {value!r}.")
        if self.level and self.level == self.time:
            raise InputError(f"level and time are both {self.level!r}. Give only one of them.")
        if not isinstance(self.sparse, bool | None):
            raise InputError(f"sparse must be True, False or None, not {self.sparse!r}.")
        if isinstance(self.design, str):
            self._check_choice("design", DESIGNS)
        else:
            self._set("design", freeze_design(self.design))
        self._check_sizes("clusters")
        self._check_choice("covariance", (*COVARIANCES, "auto"))
        self._check_whole("starts")
        self._check_whole("groupings")
        self._check_positive("tolerance")
        self._check_whole("max_iterations", 2)

    @classmethod
    def _from_json(cls, settings: dict[str, Any]) -> Self:
        if isinstance(settings["design"], str):
            return cls(**settings)
        rows, columns, values = settings["design"]
        design: Any = OwnDesign(tuple(rows), tuple(columns), tuple(map(tuple, values)))
        return cls(**(settings | {"design": design}))

    @property
    def _sizes(self) -> list[int]:
        return np.atleast_1d(np.asarray(self.clusters)).tolist()
