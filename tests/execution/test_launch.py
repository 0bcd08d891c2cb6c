"""Each launcher's variables, as its own manual lists them."""

import pytest

import omiczoo as oz
from omiczoo.execution.launch import job_layout
from omiczoo.execution.resources import cgroup_limits

BATCH = {"SLURM_JOB_ID": "7", "SLURM_PROCID": "0", "SLURM_NTASKS": "4", "SLURM_LOCALID": "0"}
STEP = BATCH | {"SLURM_STEP_NODELIST": "localhost", "SLURM_PROCID": "3", "SLURM_LOCALID": "3"}


def mpi(**more):
    values = {"SIZE": 4, "RANK": 3, "LOCAL_SIZE": 2, "LOCAL_RANK": 1} | more
    return {f"OMPI_COMM_WORLD_{name}": str(value) for name, value in values.items()}


def test_mpirun_inside_a_slurm_job_numbers_the_processes():
    layout = job_layout(BATCH | mpi() | {"OMPI_MCA_orte_hnp_uri": "4096.0;tcp://127.0.0.1:9"})
    assert (layout["num_processes"], layout["process_id"]) == (4, 3)
    assert (layout["cluster_detection_method"], layout["local_device_ids"]) == ("ompi", [1])


def test_open_mpi_5_needs_an_address_only_across_machines(monkeypatch):
    monkeypatch.setattr("omiczoo.execution.launch.find_spec", lambda name: None)
    first, last = (job_layout(mpi(LOCAL_SIZE=4, RANK=rank)) for rank in (0, 3))
    assert first["coordinator_address"] == last["coordinator_address"]
    assert first["coordinator_address"].startswith("127.0.0.1:")
    with pytest.raises(oz.InputError, match="-x JAX_COORDINATOR_ADDRESS"):
        job_layout(mpi())
    assert job_layout(mpi() | {"JAX_COORDINATOR_ADDRESS": "localhost:1"})["process_id"] == 3


def test_a_batch_script_without_srun_is_told_so():
    with pytest.raises(oz.InputError, match="srun"):
        job_layout(BATCH)


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"CUDA_VISIBLE_DEVICES": "0,1,2,3"}, [3]),
        ({"CUDA_VISIBLE_DEVICES": "3", "SLURM_GPUS_PER_TASK": "1"}, [0]),
        ({"CUDA_VISIBLE_DEVICES": "0,1", "SLURM_GPUS_PER_TASK": "2"}, [0, 1]),
        ({"CUDA_VISIBLE_DEVICES": "0", "JAX_LOCAL_DEVICE_IDS": "2"}, None),
    ],
)
def test_a_task_takes_the_gpus_that_it_can_see(variables, expected):
    assert job_layout(STEP | variables).get("local_device_ids") == expected


@pytest.mark.parametrize(
    ("line", "tree", "name", "unlimited"),
    [("0::", "", "memory.max", "max"), ("4:memory:", "memory", "memory.limit_in_bytes", 2**63)],
)
def test_a_jobs_memory_limit_is_found_above_its_task(tmp_path, line, tree, name, unlimited):
    job = tmp_path / "sys/fs/cgroup" / tree / "slurm/job_7"
    (job / "step_0/task_0").mkdir(parents=True)
    (job / name).write_text("4000\n")
    (job / "step_0/task_0" / name).write_text(f"{unlimited}\n")
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"5:cpu:/other\n{line}/slurm/job_7/step_0/task_0\n")
    assert min(cgroup_limits(tmp_path)) == 4000
