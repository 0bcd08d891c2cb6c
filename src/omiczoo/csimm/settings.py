"""CSIMM's settings and their checks."""

from dataclasses import dataclass
from typing import Any, ClassVar

from omiczoo.core.settings import Settings
from omiczoo.preprocessing.depth import Normalisation
from omiczoo.validation.errors import InputError


@dataclass(frozen=True, kw_only=True)
class CSIMMSettings(Normalisation, Settings):
    """The fields of `CSIMM`, whose docstring describes them."""

    name: ClassVar[str] = "csimm"

    context: str | None = None
    condition: Any = ()
    cluster_by: str = "value"
    learn_contexts: bool = False
    clusters: int | None = None
    annealing: str = "warmup"
    centring: str = "detect"
    variance_floor: float = 1e-4
    chains: int = 4
    warmup: int = 1500
    draws: int | None = None
    thin: int | None = None
    method: str = "gibbs"
    starts: int | None = None

    def __post_init__(self) -> None:
        self._check_normalisation()
        if not isinstance(self.context, str | None):
            raise InputError(f"context must be the name of one column, not {self.context!r}.")
        self._check_names("condition")
        self._check_choice("cluster_by", ("value", "pattern"))
        if not isinstance(self.learn_contexts, bool):
            raise InputError(f"learn_contexts must be True or False, not {self.learn_contexts!r}.")
        if self.learn_contexts and self.context is not None:
            raise InputError(
                f"The contexts cannot be both learned and taken from {self.context!r}. Leave out "
                "either context or learn_contexts."
            )
        if self.cluster_by == "pattern" and self.annealing == "always":
            raise InputError("Annealing belongs to cluster_by='value'. Leave one of the two out.")
        self._check_choice("annealing", ("warmup", "always", "off"))
        self._check_choice("centring", ("detect", "ignore"))
        self._check_positive("variance_floor")
        if not 1e-8 <= self.variance_floor < 1:
            raise InputError(
                f"variance_floor is a share of a context's variance, so it must be from 1e-8 to "
                f"under 1, not {self.variance_floor!r}."
            )
        for setting, least in {"chains": 1, "warmup": 0}.items():
            self._check_whole(setting, least)
        for setting, least in {"clusters": 1, "thin": 1, "draws": 2, "starts": 2}.items():
            if getattr(self, setting) is not None:
                self._check_whole(setting, least)
        self._check_choice("method", ("gibbs", "variational"))
        if self.method == "gibbs" and self.starts is not None:
            raise InputError("starts belongs to method='variational'. The sampler has chains.")
