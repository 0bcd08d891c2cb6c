"""Choose the devices and precision of a run, and refuse one that cannot fit in memory."""

import os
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

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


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
    """The machine's memory, or its container's limit where that is lower."""
    limits = [psutil.virtual_memory().total]
    for path in map(Path, _CGROUP_LIMITS):
        if path.is_file() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def check_memory(needed: int, run: Run | None = None, what: str = "This fit") -> None:
    limit = memory_limit()
    if run is not None and (stats := run.local_devices[0].memory_stats()):
        limit = min(limit, stats.get("bytes_limit", limit) * len(run.devices))
    if needed > limit:
        raise InputError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and there are "
            f"{limit / 1e9:,.1f} GB. Use fewer rows, clusters or draws, or a larger machine."
        )
