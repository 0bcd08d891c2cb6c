from tests.mbasic.conftest import data, fit  # noqa: F401
