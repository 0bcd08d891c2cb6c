"""Each model's first command, with nothing compiled, beside an earlier commit in the same run."""

import os
import subprocess
import tarfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import omiczoo as oz
from experiments.benchmark.csimm import GIMM_PRECISION, GIMM_SECONDS
from experiments.benchmark.harness import Bench, Figure, Skipped

BASELINE = "853b8ef"
_ROOT = Path(__file__).parents[2]
_COMMANDS = {
    "fission780": "mixl expression.tsv --samples samples.tsv --level strain --time minute",
    "bsub_shift": "mixl prepared.tsv.gz --samples samples.tsv --level shift --time minute",
    "mbasic_sim_lognormal": "mbasic counts.tsv.gz --samples samples.tsv --clusters 20",
    "galactose": "csimm expression.tsv --samples samples.tsv --warmup 20 --draws 10 --thin 1",
    "nltcs": "loglinear table.tsv",
}


def _baseline(scratch: Path) -> Path:
    """Unpack that commit's source, and return the folder to import it from."""
    archive = scratch / "baseline.tar"
    if subprocess.call(["git", "archive", "-o", archive, BASELINE], cwd=_ROOT):
        raise Skipped(f"needs a clone that has the commit {BASELINE}")
    with tarfile.open(archive) as files:
        files.extractall(scratch / "baseline", filter="data")
    return scratch / "baseline" / "src"


def _case(name: str) -> Callable[[Bench], Iterator[Figure]]:
    def compare(bench: Bench) -> Iterator[Figure]:
        if bench.quick:
            raise Skipped("has no quick form")
        folder = bench.shared(f"data/{name}")
        words = [folder / word if ".tsv" in word else word for word in _COMMANDS[name].split()]
        command = "-m", "omiczoo", *words, "--out", bench.scratch / "out", "--force"
        before = bench.python(*command, PYTHONPATH=os.fspath(_baseline(bench.scratch))).seconds
        now = bench.python(*command).seconds
        yield Figure(f"{words[0]} on {name}", now, "s")
        yield Figure(f"{words[0]} on {name}, at {BASELINE}", before, "s")
        yield Figure(f"{words[0]} on {name}, speed over {BASELINE}", before / now, "×")

    compare.__name__ = name
    return compare


def primig_cho(bench: Bench) -> Iterator[Figure]:
    """About as many sweeps as the recorded run of GIMM, whose precision is the mark."""
    if bench.quick:
        raise Skipped("has no quick form")
    folder, out = bench.shared("data/primig_cho"), bench.scratch / "out"
    files = folder / "expression.tsv.gz", "--samples", folder / "samples.tsv"
    flags = "--context=context", "--chains=2", "--warmup=400", "--draws=100", "--thin=4"
    seconds = bench.omiczoo("csimm", *files, *flags, "--out", out, "--force").seconds
    yield Figure("csimm on primig_cho", seconds, "s", note=f"GIMM {GIMM_SECONDS}")
    sets = bench.shared("data/yeast_annotation/scer_goslim_bp.gmt")
    curve = oz.pair_roc(oz.load(out).similarity(), sets).curve
    for top, gimm in GIMM_PRECISION.items():
        found = np.interp(top, curve["top"], curve["precision"])
        yield Figure(f"Its precision at {top:,}", found, "", gimm, "higher")


CASES = [*map(_case, _COMMANDS), primig_cho]
