"""The settings of MIX_L, and their checks. The class `MixL` documents them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from omiczoo.core.settings import Settings
from omiczoo.mixl.designs import DESIGNS, OwnDesign, freeze_design
from omiczoo.models.mixl.structure import COVARIANCES
from omiczoo.preprocessing.depth import Normalisation
from omiczoo.validation.errors import InputError


@dataclass(frozen=True, kw_only=True)
class MixLSettings(Normalisation, Settings):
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
    cluster_by: str = "value"
    background: bool | None = None
    block: str | None = None
    level_order: Any = ()
    time_order: Any = ()
    shared_time: Any = None
    permutations: int = 199
    subject: str | None = None

    def __post_init__(self) -> None:
        self._check_normalisation()
        for setting in ("level", "time", "block", "subject"):
            value = getattr(self, setting)
            if value is not None and not (isinstance(value, str) and value):
                raise InputError(f"{setting} must name one column of the sheet, not {value!r}.")
        if self.level and self.level == self.time:
            raise InputError(f"level and time are both {self.level!r}. Give only one of them.")
        if self.block and self.block in (self.level, self.time):
            raise InputError(f"block is {self.block!r}, which is the level or time. Leave it out.")
        if self.subject and self.subject in (self.level, self.time):
            raise InputError(
                f"subject is {self.subject!r}, which is the level or time. Leave it out."
            )
        for setting in ("sparse", "background"):
            if not isinstance(value := getattr(self, setting), bool | None):
                raise InputError(f"{setting} must be True, False or None, not {value!r}.")
        self._check_orders()
        self._check_choice("cluster_by", ("value", "pattern"))
        self._check_whole("permutations", 0)
        if 0 < self.permutations < 20:
            raise InputError(
                "permutations must be at least 20 for a p under 0.05, or 0 for no test."
            )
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

    def _check_orders(self) -> None:
        for setting in ("level_order", "time_order"):
            if isinstance(value := getattr(self, setting), int | float):
                self._set(setting, [value])
            self._check_names(setting)
        if self.shared_time is not None:
            self._set("shared_time", str(self.shared_time))
        needs = {"level_order": self.level, "time_order": self.time, "shared_time": self.time}
        for setting, column in needs.items():
            if getattr(self, setting) and not column:
                factor = "level" if setting == "level_order" else "time"
                raise InputError(f"{setting} needs {factor}, the sheet's column that it refers to.")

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
