"""Choose the devices and precision of a run, and refuse one that cannot fit in memory."""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import psutil

from omiczoo.execution.progress import choose_progress
from omiczoo.inference.plan import Plan
from omiczoo.inference.runtime import Run
from omiczoo.validation.arguments import check_choice
from omiczoo.validation.errors import InputError


def make_run(
    *,
    seed: int = 0,
    progress: bool | None = False,
    device: str | None = None,
    precision: str = "float64",
) -> Run:
    check_choice("precision", precision, ("float64", "float32"))
    run = Run(check_seed(seed), precision, _devices(device), choose_progress(progress))
    if not run.local_devices:
        raise InputError(f"The device {device!r} belongs to another process. Leave out its number.")
    return replace(run, device=device, plan=_plan(run.local_devices[0]))


def _plan(device: Any) -> Plan:
    kind = os.environ.get("OMICZOO_PLAN") or ("cpu" if device.platform == "cpu" else "accelerator")
    check_choice("OMICZOO_PLAN", kind, ("cpu", "accelerator"))
    memory = (device.memory_stats() or {}).get("bytes_limit") or memory_limit()
    return Plan(kind == "accelerator", memory)


def check_seed(seed: int) -> int:
    if isinstance(seed, bool) or not hasattr(seed, "__index__") or not 0 <= seed < 2**32:
        raise InputError(f"seed must be a whole number from 0 to {2**32 - 1}, not {seed!r}.")
    return int(seed)


def _devices(choice: str | None) -> tuple[Any, ...]:
    if choice is None:
        return tuple(jax.devices())
    kind, _, number = choice.partition(":")
    try:
        devices = jax.devices(kind)
        return (devices[int(number)],) if number else tuple(devices)
    except (RuntimeError, IndexError, ValueError):
        found = ", ".join(f"{device.platform}:{device.id}" for device in jax.devices())
        raise InputError(
            f"There is no device {choice!r}. JAX sees {found}. A GPU needs the 'cuda' extra."
        ) from None


def memory_limit() -> int:
    """The machine's memory, or the limit of its container or job where that is lower."""
    return min([psutil.virtual_memory().total, *cgroup_limits(Path("/"))])


def cgroup_limits(root: Path) -> Iterator[int]:
    """Those of this process's control group and all above it: Slurm sets one several levels up."""
    membership = root / "proc/self/cgroup"
    for line in membership.read_text().splitlines() if membership.is_file() else []:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        # Version 2 has one tree, which lists no controllers. Version 1 has a tree for each.
        tree, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # absent, or "max"
                yield int((root / "sys/fs/cgroup" / tree / folder / name).read_text())


def check_memory(needed: int, run: Run | None = None, what: str = "This fit") -> None:
    limit = memory_limit()
    if run is not None and (stats := run.local_devices[0].memory_stats()):
        limit = min(limit, stats.get("bytes_limit", limit) * len(run.devices))
    if needed > limit:
        raise InputError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and there are "
            f"{limit / 1e9:,.1f} GB. Use fewer rows, clusters or draws, or a larger machine."
        )
