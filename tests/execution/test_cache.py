import jax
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
    assert any("lambda" in path.name for path in tmp_path.glob("*/*"))


def test_a_folder_that_cannot_be_made_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(oz.InputError, match="another folder"):
        oz.enable_compilation_cache(tmp_path / "file" / "cache")


def test_unlike_cpus_do_not_share_kernels(tmp_path, monkeypatch):
    def folder(flags, speed):
        (tmp_path / "cpuinfo").write_text(f"processor: 0\ncpu MHz: {speed}\nflags: {flags}\n")
        oz.enable_compilation_cache(tmp_path / "cache")
        return jax.config.jax_compilation_cache_dir

    with monkeypatch.context() as patch:
        patch.setattr("omiczoo.execution.cache._CPU_INFO", tmp_path / "cpuinfo")
        old, same, new = folder("avx2", 2000), folder("avx2", 3100), folder("avx2 avx512f", 2000)
    oz.enable_compilation_cache()
    assert old == same != new
