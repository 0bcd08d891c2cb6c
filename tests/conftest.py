import os
import tempfile
from pathlib import Path

import jax
import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings

from omiczoo.execution.cache import enable_compilation_cache

# Workers and subprocesses share compiled kernels for one run, and leave the user's cache alone.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="omiczoo-tests-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name
enable_compilation_cache()

if "OMICZOO_DATA" in os.environ:  # tests change folder
    os.environ["OMICZOO_DATA"] = str(Path(os.environ["OMICZOO_DATA"]).resolve())

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The contract is the longest file, and compiles the sweeps that CSIMM's tests then load."""
    items.sort(key=lambda item: ("test_contract" not in item.nodeid, "tests/csimm/" in item.nodeid))


@pytest.fixture(scope="session")
def shared():
    """The folder that holds the public data sets in data/ and peers' results in reference/."""
    if "OMICZOO_DATA" not in os.environ:
        pytest.skip("needs the public data sets: set OMICZOO_DATA")
    return Path(os.environ["OMICZOO_DATA"])


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def example_files(tmp_path, monkeypatch):
    from omiczoo.core.simulation import Simulation
    from omiczoo.core.zoo import MODELS
    from tests.support import example

    monkeypatch.chdir(tmp_path)
    for name in MODELS:
        Simulation(*example(name)).save(name)


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Run the command line in an empty folder, and check its exit code."""
    from omiczoo.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0):
        result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result

    return run
