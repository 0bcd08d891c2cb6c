"""Runs on several devices, and as several processes."""

import ipaddress
import signal
import socket
import time

import pandas as pd
import pytest

import omiczoo as oz
from tests.cli.commands import MBASIC, MIXL, SSVS, edit, run
from tests.support import finish, launch

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("example_files")]
# Sums in another order send accelerated EM along another path, so the ends agree only as closely
# as both have converged.
CONVERGED = f"{MBASIC} --clusters 4 --tolerance 1e-11"


def two_devices(words):
    finish(launch(*words, JAX_NUM_CPU_DEVICES="2"))


def by_hand(index, count, port):
    address = f"127.0.0.1:{port}"
    where = {"JAX_COORDINATOR_ADDRESS": address, "JAX_COORDINATOR_BIND_ADDRESS": address}
    return where | {"JAX_NUM_PROCESSES": str(count), "JAX_PROCESS_ID": str(index)}


def by_open_mpi_5_inside_slurm(index, count, port):
    numbers = {"SIZE": count, "LOCAL_SIZE": count, "RANK": index, "LOCAL_RANK": index}
    variables = {f"OMPI_COMM_WORLD_{name}": str(value) for name, value in numbers.items()}
    return variables | {"SLURM_PROCID": "0", "JAX_COORDINATOR_PORT": str(port)}


def job(*commands, code=0, meanwhile=lambda processes: None, launcher=by_hand):
    """Run a process for each command, and return the output and errors of each."""
    # JAX's CPU collectives listen on whatever the machine's own name resolves to.
    if not ipaddress.ip_address(socket.gethostbyname(socket.gethostname())).is_loopback:
        pytest.skip("this machine's name does not resolve to loopback")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    processes = [
        launch(*words, "--distributed", **launcher(index, len(commands), port))
        for index, words in enumerate(commands)
    ]
    try:
        meanwhile(processes)
        return [finish(process, code) for process in processes]
    finally:
        for process in processes:
            process.kill()


def two_processes(words):
    # The second process of an EM model cannot be reading the data, if it has no such files.
    absent = [word if words[0] == "loglinear" else word.replace("/", "/no-") for word in words]
    (leader, _), (follower, _) = job(words, absent)
    assert "report.html" in leader
    assert "report.html" not in follower


def assert_alike(two, one):
    for name in {"log_likelihood", "min_ess"} & set(one.metrics):
        assert two.metrics[name] == pytest.approx(one.metrics[name], rel=1e-7)
    ours, theirs = (next(iter(fit.tables().values())) for fit in (two, one))
    pd.testing.assert_frame_equal(ours, theirs, atol=1e-4)


@pytest.mark.parametrize(
    ("spread", "command"),
    [
        (two_processes, f"{MIXL} --clusters 4 --covariance full"),
        (two_processes, CONVERGED),
        (two_processes, f"{MBASIC} --clusters 4 --method se-mc --singletons free"),
        (two_processes, f"{SSVS} --chains 3 --draws 300"),
        (two_devices, CONVERGED),
        (two_devices, f"{SSVS} --chains 3 --draws 300"),
    ],
    ids=["mixl", "mbasic", "two-stage", "ssvs", "devices-mbasic", "devices-ssvs"],
)
def test_a_spread_run_matches_a_single_one(spread, command, tmp_path):
    edit("mixl/expression.tsv", 3, 2, "NA")
    spread([*command.split(), "--out", "spread"])
    assert run(f"{command} --out single").exit_code == 0
    two, one = oz.load("spread"), oz.load("single")
    assert two._provenance.device.startswith("2 ")
    assert not (tmp_path / "spread/.checkpoint/.rows").exists()
    assert_alike(two, one)


def test_a_cancelled_job_stops_and_resumes(tmp_path):
    """The second job would also meet any kernels that the first left in the compilation cache."""

    def cancel(processes):
        while processes[0].poll() is None and not list(tmp_path.glob("out/.checkpoint/*.npz")):
            time.sleep(0.005)
        for process in processes:
            process.terminate()

    command = f"{MBASIC} --clusters 3:4 --starts 1"
    words = f"{command} --out out --resume".split()
    job(words, words, code=-signal.SIGTERM, meanwhile=cancel)
    assert not (tmp_path / "out/result.nc").exists()
    two_processes(words)
    assert run(f"{command} --out single").exit_code == 0
    assert_alike(oz.load("out"), oz.load("single"))


def test_bad_input_stops_every_process_and_writes_nothing(tmp_path):
    edit("mbasic/counts.tsv", 3, 2, "oops")
    words = f"{MBASIC} --out out".split()
    (_, leader), (_, follower) = job(words, words, code=2, launcher=by_open_mpi_5_inside_slurm)
    assert "oops" in leader
    assert "Another process" in follower
    assert not (tmp_path / "out").exists()
