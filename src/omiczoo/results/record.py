"""All of a fit but its arrays, in the plain values that JSON can hold."""

from typing import Any, NamedTuple

from omiczoo.execution.provenance import Provenance


class Record(NamedTuple):
    model: str
    form: str | None
    settings: dict[str, Any]
    converged: bool
    warnings: tuple[str, ...]
    metrics: dict[str, Any]
    provenance: Provenance
