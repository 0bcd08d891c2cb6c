import subprocess
import sys

import pandas as pd
import pytest

from experiments.__main__ import EXPERIMENTS
from experiments.replicates import replicate
from tests.support import ROOT


def test_an_interrupted_experiment_resumes(tmp_path):
    with pytest.raises(ZeroDivisionError):
        replicate(tmp_path, 3, lambda seed: [{"x": 2 // (2 - seed)}])
    assert replicate(tmp_path, 3, lambda seed: [{"x": 9}])["x"].tolist() == [1, 2, 9]


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPERIMENTS)
def test_each_experiment_runs_quickly(name, tmp_path):
    command = [sys.executable, "-m", "experiments", name, "--quick", "--out", tmp_path]
    # The other models' trials take minutes to compile, and their samplers have tests of their own.
    command += {"calibration": ["--only=loglinear"]}.get(name, [])
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    tables = {p.stem: pd.read_csv(p, sep="\t") for p in tmp_path.glob(f"quick/{name}*.tsv")}
    assert tables
    # These have a row for each data set, method or effect, and a quick run has one.
    single = {f"rivals_mixl_{part}" for part in ("modules", "real", "shuffles", "power")}
    for stem, table in tables.items():
        assert len(table) == 1 if stem in single else len(table) > 1, stem
