"""JAX settings for a whole process, which only the command line may change."""

import os

from omiczoo.validation.errors import InputError


def enable_compilation_cache() -> None:
    """Keep compiled kernels between commands, unless the user has set up JAX's cache already."""
    import jax
    import platformdirs

    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if folder is None:
        try:
            folder = platformdirs.user_cache_dir("omiczoo", ensure_exists=True)
        except OSError:
            return  # a read-only home costs time, and nothing else
    if folder and (os.access(folder, os.W_OK) or not os.path.exists(folder)):
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def join_processes() -> bool:
    """Join the other processes of a job, and return whether this one writes the result."""
    import jax

    # On CPUs, JAX 0.12 hangs unless the processes' kernels agree even in their Python tracebacks.
    # Those differ for the first process, and a cached kernel keeps the ones it was made with.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    jax.config.update("jax_enable_compilation_cache", False)
    # That service swallows SIGTERM, so a cancelled job would run on.
    jax.config.update("jax_enable_preemption_service", False)
    # Under Slurm or Open MPI, JAX works these out when they are left unset.
    count, index = (os.environ.get(name) for name in ("JAX_NUM_PROCESSES", "JAX_PROCESS_ID"))
    try:
        jax.distributed.initialize(
            num_processes=None if count is None else int(count),
            process_id=None if index is None else int(index),
            # Otherwise JAX asks cloud metadata servers which kind of cluster this is.
            cluster_detection_method=_launcher(),
        )
    except ValueError as error:
        raise InputError(
            f"--distributed could not start ({error}). Launch with srun or mpirun, or set "
            "JAX_COORDINATOR_ADDRESS, JAX_NUM_PROCESSES and JAX_PROCESS_ID."
        ) from None
    return jax.process_index() == 0


def _launcher() -> str:
    if "JAX_NUM_PROCESSES" not in os.environ:
        for name, variable in (("slurm", "SLURM_PROCID"), ("ompi", "OMPI_COMM_WORLD_RANK")):
            if variable in os.environ:
                return name
    return "deactivate"
