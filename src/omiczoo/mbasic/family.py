"""A user's own family for MBASIC."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any

from omiczoo.models.mbasic.custom import UserFamily
from omiczoo.models.mbasic.families import SUPPORTS
from omiczoo.validation.errors import InputError, listing


@dataclass(frozen=True, init=False)
class Family:
    """The distribution of one value in one state, written with NumPyro and fitted with Optax.

    Args:
        name: what results call it.
        parameters: each parameter's name and support: "real", "positive" or "unit". Every sample
            and state has its own values. The first parameter orders the states.
        distribution: takes the parameters by name, as arrays that broadcast, and returns a NumPyro
            distribution. If the data have `totals` or a `control`, it takes that keyword too. The
            control is 1 + x over its sample's mean in the lowest state, and 1 in the others.
        start: takes the `mean` and `variance` of a slice of a sample's values (or of their shares
            of the totals), and returns rough parameters by name.

    A saved fit keeps the name and the parameters, but no code.
    """

    name: str
    _supports: tuple[tuple[str, str], ...]
    distribution: Callable[..., Any] | None = field(compare=False, repr=False)
    start: Callable[..., Mapping[str, Any]] | None = field(compare=False, repr=False)

    def __init__(
        self,
        name: str,
        parameters: Mapping[str, str],
        distribution: Callable[..., Any] | None,
        start: Callable[..., Mapping[str, Any]] | None,
    ) -> None:
        supports = tuple(parameters.items()) if isinstance(parameters, Mapping) else ()
        if not supports or not all(str(kind) in SUPPORTS for _, kind in supports):
            raise InputError(
                f"The parameters of the family {name!r} must map each name to one of "
                f"{listing(SUPPORTS)}, not {parameters!r}."
            )
        values = {"name": str(name), "_supports": supports, "distribution": distribution}
        self.__dict__.update(values, start=start)

    @property
    def parameters(self) -> Mapping[str, str]:
        return MappingProxyType(dict(self._supports))

    def _for_kernels(self, covariate: str | None) -> UserFamily:
        return UserFamily(self._supports, self.distribution, self.start, covariate)  # type: ignore[arg-type]

    def _require_code(self, remedy: str) -> None:
        if self.distribution is None or self.start is None:
            raise InputError(
                f"This needs the code of the family {self.name!r}, which a saved fit does not "
                f"hold. {remedy}"
            )
