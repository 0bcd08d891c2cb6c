import pytest

from tests.support import example, fitted


@pytest.fixture
def data():
    return example("mbasic")[0]


@pytest.fixture
def truth():
    return example("mbasic")[1]


@pytest.fixture
def fit():
    return fitted("mbasic")
