import pytest

import omiczoo as oz
from tests.support import run_python


def test_the_cache_can_be_turned_on_after_jax_has_compiled(tmp_path):
    run_python(
        "import jax, omiczoo as oz; jax.jit(abs)(1);"
        f"oz.enable_compilation_cache({str(tmp_path)!r});"
        "jax.config.update('jax_persistent_cache_min_compile_time_secs', 0);"
        "jax.jit(lambda x: x * x)(2.0)"
    )
    assert any("lambda" in path.name for path in tmp_path.iterdir())


def test_a_folder_that_cannot_be_made_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(oz.InputError, match="another folder"):
        oz.enable_compilation_cache(tmp_path / "file" / "cache")
