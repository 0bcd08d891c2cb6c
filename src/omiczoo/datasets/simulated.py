"""Draw data from a model that is chosen by name."""

from importlib import import_module
from inspect import signature
from typing import TYPE_CHECKING, Any, Literal, overload

from omiczoo.core.simulation import Simulation
from omiczoo.core.zoo import MODELS
from omiczoo.execution.resources import check_seed
from omiczoo.validation.errors import InputError, listing

if TYPE_CHECKING:
    from omiczoo.csimm.model import CSIMM
    from omiczoo.effects.model import Effects
    from omiczoo.io.data import Matrix, Table
    from omiczoo.loglinear.model import LogLinear
    from omiczoo.mbasic.model import MBASIC
    from omiczoo.mixl.model import MixL


@overload
def simulate(
    model: Literal["mixl"], *, seed: int = 0, **options: Any
) -> "Simulation[Matrix, MixL]": ...
@overload
def simulate(
    model: Literal["mbasic"], *, seed: int = 0, **options: Any
) -> "Simulation[Matrix, MBASIC]": ...
@overload
def simulate(
    model: Literal["csimm"], *, seed: int = 0, **options: Any
) -> "Simulation[Matrix, CSIMM]": ...
@overload
def simulate(
    model: Literal["loglinear"], *, seed: int = 0, **options: Any
) -> "Simulation[Table, LogLinear]": ...
@overload
def simulate(
    model: Literal["effects"], *, seed: int = 0, **options: Any
) -> "Simulation[Matrix, Effects]": ...
@overload
def simulate(model: str, *, seed: int = 0, **options: Any) -> Simulation: ...
def simulate(model: str, *, seed: int = 0, **options: Any) -> Simulation:
    """Draw a small data set from one of the models.

    The manual's reference describes each model's `options`, and a wrong one lists them all.
    """
    if model not in MODELS:
        raise InputError(f"There is no model {model!r}. Choose from {listing(MODELS)}.")

    draw = import_module(f"omiczoo.{model}.simulate").simulate
    known = [name for name in signature(draw).parameters if name != "seed"]
    if unknown := [name for name in options if name not in known]:
        raise InputError(
            f"The {model} simulator has no option {listing(unknown)}. It has {listing(known, 20)}."
        )
    return draw(seed=check_seed(seed), **options)
