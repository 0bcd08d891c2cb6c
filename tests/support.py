"""What the tests of the whole zoo share."""

import os
import re
import subprocess
import sys
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from pathlib import Path
from types import ModuleType

import jax
import numpy as np
import pandas as pd
import xarray as xr
from click.testing import CliRunner

import omiczoo as oz
from omiczoo.cli import main
from omiczoo.core.zoo import MODELS

ROOT = Path(__file__).parents[1]
SAVED = ROOT / "tests" / "core" / "saved"
COMMAND = [sys.executable, "-m", "omiczoo"]

# Every form of every model, with a case for each kind of kernel that it has.
CASES = {
    name: case
    for model in MODELS
    for name, case in import_module(f"tests.{model}.cases").CASES.items()
}


def snippets(page):
    """Blocks marked python or bash. Those marked sh set a machine up, and CI itself runs them."""
    return re.findall(r"^```(python|bash)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def fifth_model_source():
    return snippets(ROOT / "docs" / "contributing.md")[0][1]


@cache
def fifth_model():
    module = sys.modules["fifth"] = ModuleType("fifth")
    exec(fifth_model_source(), vars(module))
    return module.PoissonMixture


def poisson_example(seed):
    rng = np.random.default_rng(seed)
    clusters, rates = rng.integers(3, size=300), 3 + 20 * np.eye(3, 5)
    counts = pd.DataFrame(rng.poisson(rates[clusters]), [f"g{i}" for i in range(300)], [*"abcde"])
    return oz.Matrix(counts), pd.DataFrame({"cluster": clusters}, counts.index), fifth_model()()


@cache
def example(case, seed=0):
    """Simulated data, their truth, and the settings to fit."""
    return poisson_example(seed) if case == "poisson" else CASES[case].example(seed)


@cache
def fitted(case):
    data, _, model = example(case)
    return model.fit(data, seed=0)


def assert_same_fit(first, second):
    assert type(first) is type(second)
    assert first.settings == second.settings
    assert (first.seed, first.converged) == (second.seed, second.converged)
    assert first.warnings == second.warnings
    assert repr(first.metrics) == repr(second.metrics)  # repr, so that NaN equals NaN
    assert list(first.groups) == list(second.groups)
    for name, group in first.groups.items():
        xr.testing.assert_identical(group, second.groups[name])
    for ours, theirs in zip(first.tables().values(), second.tables().values(), strict=True):
        pd.testing.assert_frame_equal(ours, theirs, check_exact=True)


@contextmanager
def compilations():
    seen = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def invoke(*arguments):
    """Run the command line in this process."""
    return CliRunner().invoke(main, [str(word) for word in arguments], catch_exceptions=False)


def launch(*arguments, **variables):
    return subprocess.Popen(
        [*COMMAND, *map(str, arguments)],
        env=os.environ | variables,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process, code=0):
    try:
        out, errors = process.communicate(timeout=240)
    finally:
        process.kill()
    assert process.returncode == code, errors
    return out, errors


def run_python(script, *, check=True, **variables):
    command, variables = [sys.executable, "-c", script], os.environ | variables
    done = subprocess.run(command, env=variables, capture_output=True, text=True)
    assert not (check and done.returncode), done.stderr
    return done


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}
