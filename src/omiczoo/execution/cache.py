"""Compiled kernels, kept on disk between processes."""

import hashlib
import os
import platform
from pathlib import Path

from omiczoo.validation.errors import InputError

_CPU_INFO = Path("/proc/cpuinfo")


def enable_compilation_cache(folder: str | os.PathLike[str] | None = None) -> None:
    """Keep compiled kernels on disk, so that a later process skips most of its compiling.

    This sets JAX's own cache, for the whole process. The command line always does so. Each kind
    of CPU has its own subfolder, so the unlike nodes of a cluster can share one `folder`.

    Args:
        folder: by default JAX_COMPILATION_CACHE_DIR if that is set, else the user's cache folder.
    """
    import jax
    import platformdirs
    from jax.experimental.compilation_cache import compilation_cache

    usual = os.environ.get("JAX_COMPILATION_CACHE_DIR", platformdirs.user_cache_dir("omiczoo"))
    if not (place := os.path.expanduser(usual if folder is None else folder)):
        return
    place = os.path.join(place, f"cpu-{_cpu_digest()}")
    if "://" not in place and not _writable(place):
        if folder is not None:
            raise InputError(f"Cannot write to {place}. Choose another folder for the cache.")
        return  # a read-only home costs time, and nothing else
    if place != jax.config.values["jax_compilation_cache_dir"]:
        compilation_cache.reset_cache()  # JAX reads the setting only at its first compilation
    jax.config.update("jax_compilation_cache_dir", place)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def _cpu_digest() -> str:
    """JAX's keys leave out the instruction set, and a kernel for another one crashes the run."""
    lines = _CPU_INFO.read_text().splitlines() if _CPU_INFO.is_file() else [platform.processor()]
    features = {line for line in lines if line.startswith(("flags", "Features"))} or set(lines[:1])
    return hashlib.sha256(repr((platform.machine(), sorted(features))).encode()).hexdigest()[:12]


def _writable(folder: str) -> bool:
    try:
        os.makedirs(folder, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK)
