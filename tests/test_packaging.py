import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv
import zipfile

import pytest

import omiczoo as oz
from omiczoo.core.zoo import MODELS
from tests.support import ROOT, run_python


def source_files():
    package = ROOT / "src" / "omiczoo"
    folders = {package: "omiczoo", **{ROOT / n: f"omiczoo/{n}" for n in ("models", "inference")}}
    return {
        f"{prefix}/{path.relative_to(folder).as_posix()}"
        for folder, prefix in folders.items()
        for path in folder.rglob("*.*")
        if path.is_file() and "__pycache__" not in path.parts
    }


def test_the_package_list_is_complete():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert set(listed) == {name.rpartition("/")[0].replace("/", ".") for name in source_files()}


def test_every_public_name_exists_and_is_documented():
    manual = (ROOT / "docs" / "api.md").read_text()
    for name in oz.__all__:
        assert getattr(oz, name).__doc__
        assert f"`oz.{name}" in manual


def test_help_imports_nothing_heavy():
    done = run_python(
        "import sys; from omiczoo.cli import main; main(['--help'], standalone_mode=False);"
        "assert not {'jax', 'numpy', 'pandas'} & set(sys.modules)"
    )
    assert all(name in done.stdout for name in MODELS)


def test_importing_changes_no_setting_and_starts_no_device():
    done = run_python(
        "import sys, jax, omiczoo as oz; before = dict(jax.config.values);"
        "[getattr(oz, name) for name in oz.__all__];"
        "print(all(jax.config.values[name] == value for name, value in before.items()),"
        "jax._src.xla_bridge.backends_are_initialized(), {'numpyro', 'arviz'} & set(sys.modules))"
    )
    assert done.stdout.split() == ["True", "False", "set()"]


@pytest.mark.slow
def test_a_type_checker_sees_every_public_name(tmp_path):
    lines = ["import omiczoo as oz", *(f"reveal_type(oz.{name})" for name in oz.__all__)]
    (tmp_path / "user.py").write_text("\n".join(lines))
    (tmp_path / "mypy.ini").write_text("[mypy]\nmypy_path = src\nignore_missing_imports = true")
    # Other packages' types take a minute to read, and say nothing about our names.
    command = [sys.executable, "-m", "mypy", "--no-site-packages", "--cache-dir", tmp_path]
    command += ["--config-file", tmp_path / "mypy.ini", tmp_path / "user.py"]
    shown = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    assert len(re.findall('Revealed type is "(def|Overload)', shown)) == len(oz.__all__), shown


@pytest.fixture
def checkout(tmp_path):
    """A repository of the working tree's files, without the symlinks."""
    copy = tmp_path / "checkout"
    for name in ("src/omiczoo", "models", "inference"):
        skipped = shutil.ignore_patterns("__pycache__", "models", "inference")
        shutil.copytree(ROOT / name, copy / name, ignore=skipped)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
    for command in (["init", "-q"], ["add", "."], [*identity, "commit", "-qm", "Copy"]):
        subprocess.run(["git", *command], cwd=copy, check=True)
    return copy


@pytest.mark.slow
@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_the_demo_runs_from_an_installed_copy(origin, checkout, tmp_path):
    requirement = f"git+{checkout.as_uri()}"
    if origin == "wheel":
        subprocess.run([sys.executable, "-m", "build", checkout], check=True)  # through the sdist
        (requirement,) = (checkout / "dist").glob("*.whl")
        with zipfile.ZipFile(requirement) as wheel:
            assert {n for n in wheel.namelist() if n.startswith("omiczoo/")} == source_files()

    # The new environment borrows the dependencies. A .pth folder's own .pth files are not read,
    # so it does not see the editable install.
    home = tmp_path / "environment"
    venv.create(home)
    pip = [sys.executable, "-m", "pip", "--python", home / "bin" / "python"]
    subprocess.run([*pip, "install", "-q", "--no-deps", requirement], check=True)
    (packages,) = home.glob("lib/python*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    shutil.rmtree(checkout)

    variables = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    # With the same files as the wheel, a second demo would show nothing more.
    words = ["demo"] if origin == "wheel" else ["simulate", "loglinear"]
    command = [home / "bin" / "omiczoo", *words, "--out", "demo"]
    done = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    if origin == "git":
        assert all((packages / name).exists() for name in source_files())
        return
    assert str(tmp_path / "demo") in done.stdout
    assert all(oz.load(tmp_path / "demo" / name).converged for name in MODELS)
