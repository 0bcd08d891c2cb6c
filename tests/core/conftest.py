import pytest

from omiczoo.zoo import MODELS, Simulation
from tests.core.support import example


@pytest.fixture
def example_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in MODELS:
        Simulation(*example(name)).save(name)
