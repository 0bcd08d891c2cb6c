"""From each released format of `result.nc` to the next."""

from collections.abc import Callable
from typing import Any

from omiczoo.results.labelled import Groups

Saved = tuple[dict[str, Any], Groups]


def _record_form(record: dict[str, Any], groups: Groups) -> Saved:
    form = None
    if record["model"] == "loglinear":
        form = "wide" if "conditionals" in groups else "full"
    elif record["model"] in ("mixl", "mbasic", "csimm"):
        form = record["settings"].get("cluster_by", "value")
    return record | {"form": form}, groups


# MIGRATIONS[n] turns the record and groups of format n into those of format n + 1.
MIGRATIONS: dict[int, Callable[[dict[str, Any], Groups], Saved]] = {
    # Format 2 only adds settings and groups, which a reader of format 1 would not understand.
    1: lambda record, groups: (record, groups),
    2: _record_form,
}
