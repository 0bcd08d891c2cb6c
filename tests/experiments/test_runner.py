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
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    tables = [pd.read_csv(path, sep="\t") for path in tmp_path.glob(f"quick/{name}*.tsv")]
    assert all(len(table) for table in tables)
    assert sum(map(len, tables)) > 1
