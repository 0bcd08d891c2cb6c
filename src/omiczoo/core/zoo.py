"""The list of models, built in or a user's own, and opening a saved fit of any of them."""

import os
from importlib.metadata import entry_points
from typing import Any

import omiczoo
from omiczoo.validation.errors import InputError

# The name of each built-in model's command and package, and of its class.
MODELS = {
    "effects": "Effects",
    "mixl": "MixL",
    "mbasic": "MBASIC",
    "csimm": "CSIMM",
    "loglinear": "LogLinear",
}
PUBLISHED = tuple(name for name in MODELS if name != "effects")  # each follows one paper
ENTRY_POINTS = "omiczoo.models"

_defined: dict[str, Any] = {}


def register(model: Any) -> None:
    """Note a class that sets its own `name`. The latest wins, as when a cell is rerun."""
    name = vars(model).get("name")
    if name in MODELS and not model.__module__.startswith("omiczoo."):
        raise TypeError(f"{name!r} is the name of a built-in model. Choose another.")
    if name is not None:
        _defined[name] = model


def find_model(name: str) -> Any | None:
    """A file chooses only among what is defined or installed: it never names a module to import."""
    if name in MODELS:
        return getattr(omiczoo, MODELS[name])
    if name not in _defined:
        for point in entry_points(group=ENTRY_POINTS, name=name):
            point.load()  # defining the class registers it
    return _defined.get(name)


def load(path: str | os.PathLike[str], *, device: str | None = None) -> Any:
    """Open a saved fit, from its folder or its `result.nc`. It will predict on `device`."""
    from omiczoo.results.folder import read_folder

    record, groups = read_folder(path)
    model = find_model(record.model)
    if model is None:
        raise InputError(
            f"{path} holds a fit of the unknown model {record.model!r}. Import or install the code "
            "that defines it, or upgrade omiczoo."
        )
    try:
        settings = model._from_json(record.settings)
    except TypeError as error:
        raise InputError(
            f"The settings in {path} do not suit this version of {record.model!r} ({error}). "
            "Use the version that saved it, or a later one."
        ) from None
    kind = model.fit_class._of_form(record.form)
    if kind is None:
        raise InputError(
            f"{path} holds the unknown form {record.form!r} of {record.model!r}. Upgrade omiczoo."
        )
    outcome = record.converged, record.warnings, record.metrics
    return kind(settings, *outcome, groups, record.provenance, device)
