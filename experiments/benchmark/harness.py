"""Timing, memory and record-keeping for the benchmarks."""

import compileall
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple

import jax

RELEASE = "2d46372"  # the commit that whole commands are timed against


class Skipped(Exception):
    """A case cannot run here, for want of data or of a peer."""


class Figure(NamedTuple):
    """One measured number, with its goal if it has one."""

    what: str
    value: float
    unit: str = ""
    goal: float | None = None
    better: Literal["higher", "lower"] = "lower"
    note: str = ""

    @property
    def met(self) -> bool | None:
        if self.goal is None:
            return None
        return self.value >= self.goal if self.better == "higher" else self.value <= self.goal


class Timing(NamedTuple):
    result: Any
    first: float  # seconds, compiling included
    warm: float  # the median of the later calls


class Process(NamedTuple):
    seconds: float
    gigabytes: float  # peak resident memory
    stdout: str


@dataclass(frozen=True)
class Bench:
    """What a case gets. With `quick`, a case only proves that it runs, at a tiny size."""

    scratch: Path
    quick: bool

    def shared(self, relative: str) -> Path:
        if "OMICZOO_DATA" not in os.environ:
            raise Skipped("needs the public data sets: set OMICZOO_DATA")
        return Path(os.environ["OMICZOO_DATA"]).resolve() / relative

    def time(self, call: Callable[[], Any], repeats: int = 3) -> Timing:
        seconds = []
        for _ in range(1 + (1 if self.quick else repeats)):
            started = time.perf_counter()
            result = jax.block_until_ready(call())
            seconds.append(time.perf_counter() - started)
        return Timing(result, seconds[0], statistics.median(seconds[1:]))

    def omiczoo(self, *arguments: object) -> Process:
        """Run the command line in a new process, with an empty compilation cache."""
        return self.python("-m", "omiczoo", *arguments)

    def release(self, *arguments: object) -> Process:
        """Like `omiczoo`, with the code of `RELEASE` from the clone's history."""
        tree = self.scratch / RELEASE
        if not tree.exists():
            git = ["git", "-C", str(Path(__file__).parents[2]), "archive", RELEASE]
            archive = subprocess.run([*git, "src", "models", "inference"], capture_output=True)
            if archive.returncode:
                raise Skipped(f"needs a clone that holds commit {RELEASE}")
            tree.mkdir()
            subprocess.run(["tar", "-x", "-C", tree], input=archive.stdout, check=True)
            compileall.compile_dir(tree, quiet=1)  # as an installed copy would be
        return self.python("-P", "-m", "omiczoo", *arguments, PYTHONPATH=str(tree / "src"))

    def python(self, *arguments: object, **variables: str) -> Process:
        with tempfile.TemporaryDirectory(dir=self.scratch) as cache:
            if not self.quick:  # whose times mean nothing
                variables["JAX_COMPILATION_CACHE_DIR"] = cache
            return _run([sys.executable, *arguments], variables)

    def r(self, package: str, script: str, *arguments: object) -> list[float]:
        """Run R code that needs `package`, and return the numbers on its last line of output."""
        found = shutil.which("Rscript") and not subprocess.call(
            ["Rscript", "-e", f"library({package})"], stderr=subprocess.DEVNULL
        )
        if not found:
            raise Skipped(f"needs R with the package {package}")
        path = self.scratch / "peer.R"
        path.write_text(f"suppressMessages(library({package}))\n{script}")
        output = _run(["Rscript", path, *arguments], {}).stdout
        return [float(word) for word in output.strip().splitlines()[-1].split()]


# A child inherits its parent's peak memory, so a small launcher stands between the two.
_LAUNCHER = """
import json, resource, subprocess, sys, time
started = time.perf_counter()
output = subprocess.run(sys.argv[1:], stdout=subprocess.PIPE, text=True, check=True).stdout
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
peak *= 1 if sys.platform == "darwin" else 1024
print(json.dumps([time.perf_counter() - started, peak / 1e9, output]))
"""


def _run(command: Sequence[object], variables: dict[str, str]) -> Process:
    launch = [sys.executable, "-c", _LAUNCHER, *map(str, command)]
    done = subprocess.run(launch, capture_output=True, text=True, env=os.environ | variables)
    if done.returncode:
        raise RuntimeError(f"{command} failed:\n{done.stderr}")
    return Process(*json.loads(done.stdout))
