"""Saving and loading under faults that are caused for real."""

import io
import json
import resource
import shutil
import signal
import subprocess
import sys
import textwrap

import h5py
import numpy as np
import pandas as pd
import pytest

import omiczoo as oz
from omiczoo.mbasic.prediction import as_data
from omiczoo.results import netcdf
from tests.support import CASES, SAVED, assert_same_fit, contents

FIRST, SECOND = SAVED / "format1" / "loglinear", SAVED / "format1" / "mbasic"
every_saved_result = pytest.mark.parametrize(
    "folder", sorted(SAVED.glob("*/*")), ids=lambda path: f"{path.parent.name}-{path.name}"
)


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    folder = tmp_path_factory.mktemp("template")
    oz.load(FIRST).save(folder)
    return folder


@pytest.fixture
def out(template, tmp_path):
    return shutil.copytree(template, tmp_path / "out")


def test_every_format_has_saved_results():
    for folder in SAVED.glob("*/*"):
        version = json.loads((folder / "summary.json").read_text())["format"]
        assert folder.parent.name == f"format{version}"
    assert len(list(SAVED.glob("format*"))) == netcdf.FORMAT
    assert {path.name for path in (SAVED / f"format{netcdf.FORMAT}").iterdir()} >= set(CASES)


@pytest.mark.parametrize("case", [path.name for path in sorted(SAVED.glob("format2/*pattern"))])
def test_a_pattern_fit_of_format_2_knows_its_form(case):
    assert oz.load(SAVED / "format2" / case).form == "pattern"


def test_mbasic_by_pattern_of_format_2_assigns_as_it_did():
    fit = oz.load(SAVED / "format2" / "mbasic-pattern")
    data = as_data(fit.groups, fit.groups["observed_data"]["values"].values)
    pd.testing.assert_frame_equal(fit.predict(data), fit.assignments, atol=1e-5)


@every_saved_result
def test_saved_results_of_every_format_still_open_whole(folder):
    fit = oz.load(folder)
    summary = json.loads((folder / "summary.json").read_text())
    assert (fit.seed, fit.converged) == (summary["seed"], summary["converged"])
    tables, files = fit.tables(), list(folder.glob("*.tsv"))
    assert files
    for file in files:
        then = pd.read_csv(file, sep="\t")
        now = pd.read_csv(io.StringIO(tables[file.stem].to_csv(index=False)))
        pd.testing.assert_frame_equal(now[then.columns], then, check_dtype=False, rtol=1e-4)


@pytest.mark.slow
@every_saved_result
def test_saved_results_of_every_format_still_score_and_plot(folder):
    fit = oz.load(folder)
    assert np.isfinite(fit.score(fit.simulate(seed=0)))
    assert fit.plot().axes


def test_a_folder_in_use_needs_force_which_spares_other_files(out, tmp_path):
    before, fit = contents(out), oz.load(SECOND)
    with pytest.raises(oz.InputError, match="already holds a result"):
        fit.save(out)
    assert contents(out) == before
    with pytest.raises(oz.InputError, match="other files"):
        fit.save(tmp_path)

    (out / "notes.txt").write_text("mine")
    fit.save(out, force=True)
    assert_same_fit(oz.load(out), fit)
    assert (out / "notes.txt").read_text() == "mine"
    assert not (out / "terms.tsv").exists()


def test_a_write_that_the_system_cuts_short_leaves_the_earlier_result(out):
    before, fit = contents(out), oz.load(SECOND)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            fit.save(out, force=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(out) == before
    assert sorted(path.name for path in out.iterdir()) == sorted(before)


@pytest.mark.slow
def test_a_full_disk_leaves_the_earlier_result(out, tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    size = sum(map(len, contents(out).values())) + 60_000
    private = ["unshare", "--map-root-user", "--mount", "sh", "-ec"]
    mount = f"mount -t tmpfs -o size={size} tmpfs {disk}"
    if not shutil.which("unshare") or subprocess.call([*private, mount]):
        pytest.skip("needs permission to mount a small file system")
    save = f"import omiczoo as oz; oz.load('{SECOND}').save('{disk}', force=True)"
    script = f'{mount}; cp {out}/* {disk}; {sys.executable} -c "{save}" || diff -r {out} {disk}'
    done = subprocess.run([*private, script], capture_output=True, text=True)
    assert "No space left" in done.stderr
    assert done.returncode == 0, done.stdout


@pytest.mark.slow
@pytest.mark.parametrize(("call", "survivor"), [("fsync", FIRST), ("replace", SECOND)])
def test_a_kill_while_saving_leaves_one_whole_result(out, call, survivor):
    script = f"""
        import os, omiczoo as oz
        real, calls = os.{call}, []
        def fatal(*arguments):
            calls.extend(a for a in arguments if isinstance(a, int) or ".complete" in str(a))
            if len(calls) == 2:
                os.kill(os.getpid(), 9)
            return real(*arguments)
        os.{call} = fatal
        oz.load({str(SECOND)!r}).save({str(out)!r}, force=True)
    """
    assert subprocess.call([sys.executable, "-c", textwrap.dedent(script)]) == -signal.SIGKILL
    assert_same_fit(oz.load(out), oz.load(survivor))
    summary = json.loads((out / "summary.json").read_text())
    assert summary["model"] == survivor.name
    assert summary["files"] == sorted(contents(out))


@pytest.mark.parametrize("damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[::-1]])
def test_a_damaged_file_is_named(out, damage):
    path = out / "result.nc"
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(oz.InputError, match=r"result\.nc is damaged"):
        oz.load(out)


def test_one_changed_number_is_noticed(out):
    with h5py.File(out / "result.nc", "r+") as file:
        name = next(iter(oz.load(FIRST).groups["posterior"].data_vars))
        file["posterior"][name][(0,) * file["posterior"][name].ndim] += 1
    with pytest.raises(oz.InputError, match="damaged"):
        oz.load(out)


def test_a_newer_format_is_refused_and_an_older_one_is_migrated(out, monkeypatch):
    current = netcdf.FORMAT
    with monkeypatch.context() as patch:
        patch.setattr(netcdf, "FORMAT", current + 1)
        patch.setitem(netcdf.MIGRATIONS, current, lambda r, g: (r | {"warnings": ["moved"]}, g))
        assert oz.load(out).warnings == ("moved",)
    with h5py.File(out / "result.nc", "r+") as file:
        file.attrs["omiczoo_format"] = current + 1
    with pytest.raises(oz.InputError, match="newer omiczoo"):
        oz.load(out)
