"""Join the processes of a job, whether Slurm, Open MPI or the user started them."""

import os
import zlib
from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any

from omiczoo.validation.errors import InputError

_REMEDY = (
    "Launch with srun or mpirun, or set JAX_COORDINATOR_ADDRESS, JAX_NUM_PROCESSES and "
    "JAX_PROCESS_ID."
)
_PORTS = range(61440, 65536)  # above the ones that Linux hands out


def join_processes() -> bool:
    """Join the other processes of a job, and return whether this one writes the result."""
    import jax

    if jax.distributed.is_initialized():
        return jax.process_index() == 0
    # On CPUs, JAX 0.12 hangs unless the processes' kernels agree even in their Python tracebacks.
    # Those differ for the first process, and a cached kernel keeps the ones it was made with.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    jax.config.update("jax_enable_compilation_cache", False)
    # That service swallows SIGTERM, so a cancelled job would run on.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(**job_layout(os.environ))
    except InputError:
        raise
    except (KeyError, RuntimeError, ValueError) as error:
        raise InputError(f"--distributed could not start ({error}). {_REMEDY}") from None
    return jax.process_index() == 0


def job_layout(variables: Mapping[str, str]) -> dict[str, Any]:
    """The arguments of `jax.distributed.initialize`.

    A method is always named, since JAX otherwise asks cloud metadata servers where it is.
    """
    if "JAX_NUM_PROCESSES" in variables:
        return _counted(variables["JAX_NUM_PROCESSES"], variables["JAX_PROCESS_ID"])
    # Inside a Slurm job, mpirun's processes inherit Slurm's variables, which then describe others.
    if "OMPI_COMM_WORLD_RANK" in variables:
        return _open_mpi(variables) | _own_gpus(variables, "OMPI_COMM_WORLD_LOCAL_RANK")
    if "SLURM_STEP_NODELIST" in variables:
        return {"cluster_detection_method": "slurm"} | _own_gpus(variables, "SLURM_LOCALID")
    raise InputError(f"--distributed found no other processes. {_REMEDY}")


def _counted(count: str, index: str) -> dict[str, Any]:
    numbers = {"num_processes": int(count), "process_id": int(index)}
    return {"cluster_detection_method": "deactivate", **numbers}


def _open_mpi(variables: Mapping[str, str]) -> dict[str, Any]:
    count = variables["OMPI_COMM_WORLD_SIZE"]
    layout = _counted(count, variables["OMPI_COMM_WORLD_RANK"])
    if "JAX_COORDINATOR_ADDRESS" in variables:
        return layout
    if variables.get("OMPI_COMM_WORLD_LOCAL_SIZE") == count:
        job = zlib.crc32(variables.get("PMIX_NAMESPACE", "").encode())
        address = f"127.0.0.1:{variables.get('JAX_COORDINATOR_PORT', _PORTS[job % len(_PORTS)])}"
        return layout | {"coordinator_address": address, "coordinator_bind_address": address}
    if "OMPI_MCA_orte_hnp_uri" in variables:  # Open MPI 4 says where mpirun is, and 5 does not
        return layout | {"cluster_detection_method": "ompi"}
    if find_spec("mpi4py"):
        return layout | {"cluster_detection_method": "mpi4py"}
    raise InputError(
        "This Open MPI does not say where its first process runs. Give that host and a free port: "
        "mpirun -x JAX_COORDINATOR_ADDRESS=HOST:PORT omiczoo ..."
    )


def _own_gpus(variables: Mapping[str, str], rank_on_node: str) -> dict[str, Any]:
    """JAX takes the GPU numbered as the process, but GPUs bound to a task count from 0."""
    if "JAX_LOCAL_DEVICE_IDS" in variables:
        return {}
    visible = [name for name in variables.get("CUDA_VISIBLE_DEVICES", "").split(",") if name]
    bound = rank_on_node == "SLURM_LOCALID" and "SLURM_GPUS_PER_TASK" in variables
    if len(visible) == 1 or (visible and bound):
        return {"local_device_ids": list(range(len(visible)))}
    return {"local_device_ids": [int(variables[rank_on_node])]}
