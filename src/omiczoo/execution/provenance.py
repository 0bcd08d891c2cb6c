"""The record of how a fit was run, which is what it takes to run it again."""

import platform
from importlib.metadata import version
from typing import TYPE_CHECKING, NamedTuple

from omiczoo import __version__

if TYPE_CHECKING:
    from omiczoo.inference.runtime import Run


class Provenance(NamedTuple):
    seed: int
    precision: str
    device: str
    versions: dict[str, str]


def provenance(run: "Run") -> Provenance:
    versions = {"omiczoo": __version__, "python": platform.python_version()}
    versions |= {name: version(name) for name in ("jax", "numpy", "scipy", "numpyro", "arviz")}
    device = f"{len(run.devices)} × {run.devices[0].device_kind}"
    return Provenance(run.seed, run.precision, device, versions)
